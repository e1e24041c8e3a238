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
  #page: Page | undefined;
  #packed: ArrayBufferLike | undefined;

  constructor(page: Page, checked: number) {
    this.#page = page;
    this.checked = checked;
  }

  get page(): Page {
    if (this.#packed)
      [this.#page, this.#packed] = [deserialize(Buffer.from(this.#packed)) as Page, undefined];
    return this.#page as Page;
  }

  /** Serializes the page off the heap. V8 lets its heap grow to four times the live data, but a Buffer counts once. */
  pack(): void {
    const page = this.#page;
    if (page && page.body.length <= MAX_PACKED_BODY)
      [this.#page, this.#packed] = [undefined, ownCopy([serialize(page)]).buffer];
  }
}
