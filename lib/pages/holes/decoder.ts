// Decompresses the output of middleware that runs after the look-up, so that markers can be found in a stream.
import { once } from 'node:events';
import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';

const STREAMS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['x-gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

export const canDecode = (coding: string): boolean => STREAMS.has(coding.toLowerCase());

export class Decoder {
  readonly #stream: Transform;
  readonly #output: Buffer[] = [];
  readonly #ended: Promise<unknown>;

  constructor(coding: string) {
    this.#stream = (STREAMS.get(coding.toLowerCase()) as () => Transform)();
    this.#stream.on('data', (bytes: Buffer) => this.#output.push(bytes));
    this.#ended = once(this.#stream, 'end');
    this.#ended.catch(() => undefined);
  }

  /** Decompresses a chunk, and returns the bytes that are available so far. */
  async decode(chunk: Buffer, last: boolean): Promise<Buffer> {
    await new Promise<unknown>((resolve, reject) => {
      this.#stream.once('error', reject);
      const done = (): void => resolve(this.#stream.off('error', reject));
      if (last) this.#stream.end(chunk, done);
      else this.#stream.write(chunk, done);
    });
    if (last) await this.#ended;
    return Buffer.concat(this.#output.splice(0));
  }
}
