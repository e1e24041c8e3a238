import { ownCopy } from '../common/bytes';
import type { Chunk } from './hooks';

// For all responses of the process together. One alone may go beyond it, up to its `maxBodySize`.
const BUDGET = 64 * 1024 * 1024;
const CHUNK_OVERHEAD = 100;

let inUse = 0;

/** Collects a body while it is being sent, within its own limit and the process's. */
export class Recording {
  /** Once the last chunk is in. */
  body: Buffer | undefined;
  /** Why it has given up. */
  failure: 'too-large' | 'busy' | undefined;
  readonly #limit: number;
  #chunks: Uint8Array[] = [];
  #size = 0;
  #charged = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  add(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    if (this.failure) return;
    if (chunk !== undefined && chunk.length > 0) {
      const size = typeof chunk === 'string' ? Buffer.byteLength(chunk, encoding) : chunk.length;
      const othersUse = inUse - this.#charged;
      if (this.#size + size > this.#limit) this.failure = 'too-large';
      else if (othersUse > 0 && inUse + size > BUDGET) this.failure = 'busy';
      if (this.failure) return this.release();
      this.#size += size;
      this.#charged += size + CHUNK_OVERHEAD;
      inUse += size + CHUNK_OVERHEAD;
      // The app may reuse its buffer as soon as a write is done.
      this.#chunks.push(
        typeof chunk === 'string' ? Buffer.from(chunk, encoding) : last ? chunk : Buffer.from(chunk),
      );
    }
    if (!last) return;
    this.body = ownCopy(this.#chunks);
    this.#chunks = [];
  }

  /** Gives its share of the budget back. */
  release(): void {
    inUse -= this.#charged;
    this.#charged = 0;
    this.#chunks = [];
    this.body = undefined;
  }
}
