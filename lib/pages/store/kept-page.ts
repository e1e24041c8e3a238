// A page as the memory store holds it: ready to send, or packed while nobody asks for it.
import { deserialize, serialize } from 'node:v8';
import type { Packable } from '../../backends/memory/memory';
import { ownCopy } from '../../common/bytes';
import type { Page } from '../model/page';

/** A page with a larger body is not packed, because its objects are a small part of its size. */
const MAX_PACKED_BODY = 16_384;

export class KeptPage implements Packable {
  variant = '';
  /** No expiry up to this tick has invalidated the page. */
  checked: number;
  #content: Page | ArrayBufferLike;

  constructor(page: Page, checked: number) {
    this.#content = page;
    this.checked = checked;
  }

  get page(): Page {
    if ('byteLength' in this.#content) this.#content = deserialize(Buffer.from(this.#content)) as Page;
    return this.#content;
  }

  /** Serializes the page off the heap. V8 lets its heap grow to four times the live data, but a Buffer counts once. */
  pack(): void {
    const content = this.#content;
    if ('body' in content && content.body.length <= MAX_PACKED_BODY)
      this.#content = ownCopy([serialize(content)]).buffer;
  }
}
