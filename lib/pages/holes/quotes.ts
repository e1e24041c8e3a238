// Puts quotes around an HTML attribute's value that has a hole in it. A minifier drops those around a marker, which
// needs none, and a space in the hole's text would then start a new attribute.
import type { Markers } from './markers';

const SPACE = /[\t\n\f\r ]/;
// Within these elements, `<` starts no tag.
const RAW_TEXT = ['script', 'style', 'textarea', 'title'];

/** The few states of HTML's tokenizer that tell an unquoted value. Comments and quoted values are skipped. */
type State = 'skipping' | 'text' | 'name' | 'tag' | 'before-value' | 'value';

export class Quoter {
  #state: State = 'text';
  #skipsTo = '';
  #afterSkip: State = 'text';
  /** The end of the last piece, in which the text to skip to may have begun. */
  #skipped = '';
  #tagName = '';
  /** An unquoted value is held back until its end shows whether it has a hole. */
  #value = '';

  constructor(private readonly markers: Markers) {}

  /** Takes the next piece of a body, and returns the text that is ready. */
  add(piece: string, last: boolean): string {
    const text = piece.toLowerCase();
    let [ready, start] = ['', 0];
    for (let at = 0; at < text.length;) {
      const wasValue = this.#state === 'value';
      let end = at + 1;
      if (this.#state === 'skipping') end = this.#skip(text, at);
      else this.#read(text.charAt(at));
      if (wasValue !== (this.#state === 'value')) {
        ready += wasValue ? this.#endValue(piece.slice(start, at)) : piece.slice(start, at);
        start = at;
      }
      at = end;
    }
    if (this.#state !== 'value') return ready + piece.slice(start);
    this.#value += piece.slice(start);
    return last ? ready + this.#endValue('') : ready;
  }

  #endValue(rest: string): string {
    const value = this.#value + rest;
    this.#value = '';
    return this.markers.isIn(value) ? `"${value.replaceAll('"', '&quot;')}"` : value;
  }

  /** Returns where the skipping ends. */
  #skip(text: string, from: number): number {
    const rest = this.#skipped + text.slice(from);
    const at = rest.indexOf(this.#skipsTo);
    this.#skipped = at === -1 ? rest.slice(-this.#skipsTo.length) : '';
    if (at === -1) return text.length;
    this.#state = this.#afterSkip;
    return text.length - rest.length + at + this.#skipsTo.length;
  }

  /** Reads one character of a tag. */
  #read(character: string): void {
    const state = this.#state;
    if (state === 'text' || (state === 'name' && this.#tagName === '' && !/[a-z/!]/.test(character))) {
      this.#tagName = '';
      if (character === '<') this.#state = 'name';
      else this.#skipTo('<', 'name');
    } else if (character === '>') {
      if (RAW_TEXT.includes(this.#tagName)) this.#skipTo(`</${this.#tagName}`, 'tag');
      else this.#state = 'text';
      this.#tagName = '';
    } else if (SPACE.test(character)) {
      if (state !== 'before-value') this.#state = 'tag';
    } else if (state === 'name') {
      this.#tagName += character;
      if (this.#tagName === '!--') this.#skipTo('-->', 'text');
    } else if (state === 'tag') {
      if (character === '=') this.#state = 'before-value';
    } else if (state === 'before-value') {
      if (character === '"' || character === "'") this.#skipTo(character, 'tag');
      else this.#state = 'value';
    }
  }

  #skipTo(text: string, next: State): void {
    this.#state = 'skipping';
    this.#skipsTo = text;
    this.#afterSkip = next;
  }
}
