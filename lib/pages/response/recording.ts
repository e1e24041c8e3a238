// Keeps a copy of a response's body, within a budget of memory for the whole process.
import { ownCopy } from '../../common/bytes';
import type { Chunk } from '../../internals/hooks';

// The budget for all responses of the process together. One alone may go beyond it, up to its `maxBodySize`.
const BUDGET = 64 * 1024 * 1024;
// Streams get only part of the budget. Slow clients could otherwise use all of it, and no page could be stored.
const FOR_STREAMS = BUDGET * 0.75;
// Chunks are copied into blocks, because a Buffer for each would cost many times what a small one holds.
const SMALLEST_BLOCK = 1024;
const LARGEST_BLOCK = 64 * 1024;
const BLOCK_OVERHEAD = 200;
// A body that has ended keeps its request and its response alive until it has been saved.
const SAVE_OVERHEAD = 10 * 1024;

let inUse = 0;

export const recordedBytes = (): number => inUse;

const bytesOf = (chunk: string | Uint8Array, encoding: BufferEncoding | undefined): Uint8Array =>
  typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;

/** Collects a body while it is being sent, within its own limit and the process's. */
export class Recording {
  /** Why recording has stopped, if it has. */
  failure: 'too-large' | 'busy' | undefined;
  readonly #limit: number;
  #blocks: Uint8Array[] = [];
  /** How many bytes of the last block are unused. */
  #room = 0;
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
    const blockSize = last ? 0 : this.#blockSizeFor(size);
    const cost = last ? size + SAVE_OVERHEAD : blockSize && blockSize + BLOCK_OVERHEAD;
    const isOver = cost > 0 && inUse > this.#charged && inUse + cost > (last ? BUDGET : FOR_STREAMS);
    if (this.#size + size > this.#limit) this.failure = 'too-large';
    else if (isOver) this.failure = 'busy';
    if (this.failure) return this.release();
    this.#size += size;
    this.#charged += cost;
    inUse += cost;
    if (last) this.#last = { chunk, encoding };
    // A copy, because the app may reuse its buffer as soon as a write is done.
    else if (chunk) this.#copy(bytesOf(chunk, encoding), blockSize);
  }

  /**
   * The whole body, once the last chunk is in. First call it in the event loop iteration that added that
   * chunk, because the app may reuse the chunk's buffer later.
   */
  body(): Buffer | undefined {
    if (!this.#last) return this.#body;
    const { chunk, encoding } = this.#last;
    const tail = this.#blocks.pop();
    if (tail) this.#blocks.push(tail.subarray(0, tail.length - this.#room));
    if (chunk) this.#blocks.push(bytesOf(chunk, encoding));
    this.#body = ownCopy(this.#blocks);
    this.#blocks = [];
    this.#last = undefined;
    return this.#body;
  }

  /** Gives its share of the budget back. */
  release(): void {
    inUse -= this.#charged;
    this.#charged = 0;
    this.#blocks = [];
    this.#room = 0;
    this.#last = this.#body = undefined;
  }

  /** The size of the new block that a chunk needs, or 0. Blocks grow with the body. */
  #blockSizeFor(size: number): number {
    if (size <= this.#room) return 0;
    return Math.max(size - this.#room, SMALLEST_BLOCK, Math.min(this.#size, LARGEST_BLOCK));
  }

  #copy(bytes: Uint8Array, blockSize: number): void {
    const tail = this.#blocks.at(-1);
    const fitting = Math.min(bytes.length, this.#room);
    tail?.set(fitting === bytes.length ? bytes : bytes.subarray(0, fitting), tail.length - this.#room);
    this.#room -= fitting;
    if (fitting === bytes.length) return;
    const block = Buffer.allocUnsafeSlow(Math.max(blockSize, bytes.length - fitting));
    block.set(bytes.subarray(fitting));
    this.#blocks.push(block);
    this.#room = block.length - (bytes.length - fitting);
  }
}
