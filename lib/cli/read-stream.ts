// Reads a stream into memory, up to a limit.
import type { Readable } from 'node:stream';

/** All of a stream. Rejects as soon as it has given more than `limit` bytes. */
export async function readAtMost(stream: Readable, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > limit) throw new Error(`it is larger than ${limit / 2 ** 20} MiB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
