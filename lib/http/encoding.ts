// Content codings: choosing one from Accept-Encoding, and undoing one.
import { once } from 'node:events';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import Negotiator from 'negotiator';
import { noop } from '../common/async';
import { memoize } from '../common/state';

export type Coding = 'br' | 'gzip';

const OFFERED = ['br', 'gzip', 'identity'];

const acceptedBy = memoize((header) => {
  const negotiator = new Negotiator({ headers: { 'accept-encoding': header } });
  const encodings = negotiator.encodings.bind(negotiator) as (...args: unknown[]) => (Coding | 'identity')[];
  // Among equal weights our order decides: browsers list gzip first, though Brotli is smaller.
  return encodings(OFFERED, { preferred: OFFERED });
});

/** The coding that a client likes best (RFC 9110 §12.5.3). One that names none gets plain bytes. */
export function preferredCoding(acceptEncoding: unknown): Coding | 'identity' {
  return (typeof acceptEncoding === 'string' && acceptedBy(acceptEncoding)[0]) || 'identity';
}

export const acceptsGzip = (acceptEncoding: unknown): boolean =>
  typeof acceptEncoding === 'string' && acceptedBy(acceptEncoding).includes('gzip');

export const canDecode = (coding: string): boolean => /^(br|gzip|x-gzip|deflate)$/i.test(coding);

const isBrotli = (coding: string): boolean => coding.toLowerCase() === 'br';

/** A body without its Content-Encoding. Absent if that cannot be undone within `limit` bytes. */
export function decodeBody(body: Buffer, coding: string | undefined, limit: number): Buffer | undefined {
  if (coding === undefined || coding === 'identity') return body;
  const decode = isBrotli(coding) ? zlib.brotliDecompressSync : zlib.unzipSync;
  try {
    return canDecode(coding) ? decode(body, { maxOutputLength: limit }) : undefined;
  } catch {
    return undefined;
  }
}

/** The same in the thread pool, for a caller that can wait. A large body would stall the event loop. */
export async function decodeInPool(body: Buffer, coding: string, limit: number): Promise<Buffer | undefined> {
  const decode = isBrotli(coding) ? promisify(zlib.brotliDecompress) : promisify(zlib.unzip);
  return canDecode(coding) ? decode(body, { maxOutputLength: limit }).catch(noop) : undefined;
}

/** Gives a function that decompresses a stream's next chunk, and returns the bytes that are available so far. */
export function streamDecoder(coding: string): (chunk: Buffer, last: boolean) => Promise<Buffer> {
  const output: Buffer[] = [];
  const stream = isBrotli(coding) ? zlib.createBrotliDecompress() : zlib.createUnzip();
  const ended = once(stream, 'end');
  ended.catch(noop);
  stream.on('data', (bytes: Buffer) => output.push(bytes));
  return async (chunk, last) => {
    await new Promise((resolve, reject) => {
      const done = (): void => resolve(stream.off('error', reject));
      stream.once('error', reject)[last ? 'end' : 'write'](chunk, done);
    });
    if (last) await ended;
    return Buffer.concat(output.splice(0));
  };
}
