import { ownCopy } from '../common/bytes';
import type { Chunk } from './hooks';

// For all responses of the process together. One alone may go beyond it, up to its `maxBodySize`.
const BUDGET = 64 * 1024 * 1024;
// Streams go at their clients' pace, so slow readers could hold all of it, and keep every page out.
const FOR_STREAMS = BUDGET * 0.75;
const CHUNK_OVERHEAD = 100;

let inUse = 0;

export const recordedBytes = (): number => inUse;

/** Collects a body while it is being sent, within its own limit and the process's. */
export class Recording {
  /** Why it has given up. */
  failure: 'too-large' | 'busy' | undefined;
  readonly #limit: number;
  #chunks: Uint8Array[] = [];
  /** Not copied until the body is asked for, because the response may yet be refused. */
  #last: { chunk: Chunk; encoding: BufferEncoding | undefined } | undefined;
  #body: Buffer | undefined;
  #size = 0;
  #charged = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  add(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    if (this.failure || this.#body) return;
    const size = typeof chunk === 'string' ? Buffer.byteLength(chunk, encoding) : (chunk?.length ?? 0);
    if (this.#size + size > this.#limit) this.failure = 'too-large';
    else if (inUse > this.#charged && inUse + size > (last ? BUDGET : FOR_STREAMS)) this.failure = 'busy';
    if (this.failure) return this.release();
    this.#size += size;
    this.#charged += size + CHUNK_OVERHEAD;
    inUse += size + CHUNK_OVERHEAD;
    if (last) this.#last = { chunk, encoding };
    // A copy, because the app may reuse its buffer as soon as a write is done.
    else if (chunk)
      this.#chunks.push(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk));
  }

  /** The whole body, once the last chunk is in. Ask in the same turn of the event loop, or never. */
  body(): Buffer | undefined {
    if (!this.#last) return this.#body;
    const { chunk, encoding } = this.#last;
    if (chunk) this.#chunks.push(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk);
    this.#body = ownCopy(this.#chunks);
    this.#chunks = [];
    this.#last = undefined;
    return this.#body;
  }

  /** Gives its share of the budget back. */
  release(): void {
    inUse -= this.#charged;
    this.#charged = 0;
    this.#chunks = [];
    this.#last = this.#body = undefined;
  }
}
