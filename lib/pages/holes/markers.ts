// The markers that stand for holes in one render's output. They are digits, which no escaping changes. To find them in
// a body of any charset, read it as Latin-1, which has a character for each byte.
import { randomBytes } from 'node:crypto';
import type { TextParts } from '../../cache/values/packing';
import { getOrInsert } from '../../common/state';
import type { HoleCall } from '../model/page';

/** Ahead of a hole's name, once for each time that the app has URL-encoded its marker. */
export const URL_ENCODED = 'url:';

const PREFIX_DIGITS = 27;
const INDEX_DIGITS = 6;
// A marker that replaces a local has an "@" near its end. What becomes of that shows whether the app URL-encodes it.
const ENDINGS = { plain: '0', standIn: '1@z' };
const AFTER_PREFIX = /^(\d{6})(?:0|1([^z]{0,12})z)/i;
const MAX_AFTER_PREFIX = 20;

const randomDigits = (): string =>
  BigInt(`0x${randomBytes(16).toString('hex')}`)
    .toString()
    .padStart(PREFIX_DIGITS, '0')
    .slice(-PREFIX_DIGITS);

export const hasTextIn = (bytes: Buffer, text: string): boolean =>
  bytes.includes(text) || bytes.includes(Buffer.from(text, 'utf16le'));

export const isHole = (part: TextParts[number]): part is HoleCall => typeof part !== 'string';

/** Joins a text's parts, with `textOf` in the place of each hole. */
export const joinParts = (parts: TextParts, textOf: (call: HoleCall) => string): string =>
  parts.map((part) => (isHole(part) ? textOf(part) : part)).join('');

/** "@" becomes "%40", and then "%2540". */
const timesEncoded = (sign = ''): number => (/^%(25)*40$/.test(sign) ? (sign.length - 1) / 2 : 0);

export class Markers {
  /** The holes that have been named so far. */
  readonly calls: HoleCall[] = [];
  /** Drawn with the first marker, as a hit has no need of one. */
  #prefix = '';
  #indexes: Map<string, number> | undefined;

  get isEmpty(): boolean {
    return this.calls.length === 0;
  }

  markerFor(call: HoleCall, kind: keyof typeof ENDINGS = 'plain'): string {
    this.#prefix ||= randomDigits();
    return this.#prefix + String(this.#indexOf(call)).padStart(INDEX_DIGITS, '0') + ENDINGS[kind];
  }

  isIn(data: string | Buffer): boolean {
    if (this.isEmpty) return false;
    return typeof data === 'string' ? data.includes(this.#prefix) : hasTextIn(data, this.#prefix);
  }

  /** Equal calls in the result are one object. */
  split(text: string): TextParts {
    const [first = '', ...others] = this.isEmpty ? [text] : text.split(this.#prefix);
    const parts = others.flatMap((rest): TextParts => {
      const [matched = '', index, sign] = AFTER_PREFIX.exec(rest) ?? [];
      const call = this.calls[Number(index)];
      // Of a marker that the app has cut short, the prefix is dropped.
      if (!call) return [rest];
      const name = URL_ENCODED.repeat(timesEncoded(sign)) + call[0];
      return [this.calls[this.#indexOf([name, call[1]])] as HoleCall, rest.slice(matched.length)];
    });
    return [first, ...parts];
  }

  /** How much of a stream's chunk can be split now. What follows could be the start of a marker. */
  finishedLength(text: string): number {
    if (this.isEmpty) return text.length;
    let length = Math.max(0, text.length - PREFIX_DIGITS + 1);
    const lastMarker = text.lastIndexOf(this.#prefix);
    if (lastMarker !== -1) {
      const rest = text.slice(lastMarker + PREFIX_DIGITS);
      const matched = AFTER_PREFIX.exec(rest)?.[0] ?? '';
      if (matched === '' && rest.length < MAX_AFTER_PREFIX) return lastMarker;
      length = Math.max(length, lastMarker + PREFIX_DIGITS + matched.length);
    }
    while (!this.#prefix.startsWith(text.slice(length))) length++;
    return length;
  }

  #indexOf(call: HoleCall): number {
    return getOrInsert((this.#indexes ??= new Map<string, number>()), call.join(), () => {
      if (this.calls.length >= 10 ** INDEX_DIGITS)
        throw new RangeError('hole: one response has too many holes');
      return this.calls.push(call) - 1;
    });
  }
}
