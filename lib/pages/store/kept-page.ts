// A page as the memory store holds it: ready to send, or packed while nobody asks for it.
import { deserialize, serialize } from 'node:v8';
import type { Packable } from '../../backends/memory/memory';
import { ownCopy } from '../../common/bytes';
import type { Page } from '../model/page';

/** Beside a larger body, a page's objects hardly count. */
const MAX_PACKED_BODY = 16_384;

export class KeptPage implements Packable {
  variant = '';
  /** The page is known to have outlived every expiry up to this tick. */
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

  /** V8 lets its heap grow to four times what is live in it. Bytes in a Buffer are outside it, and count once. */
  pack(): void {
    const content = this.#content;
    if ('body' in content && content.body.length <= MAX_PACKED_BODY)
      this.#content = ownCopy([serialize(content)]).buffer;
  }
}
