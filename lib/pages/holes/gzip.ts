// Builds a gzip stream (RFC 1952) from parts that were compressed beforehand, and holes that are not compressed. This
// prevents the BREACH attack, which needs a secret to be compressed together with other text.
import { promisify } from 'node:util';
import { constants, crc32, deflateRaw, deflateRawSync } from 'node:zlib';
import { mapLimit } from '../../common/async';
import { ownCopy } from '../../common/bytes';
import type { GzipPart } from '../model/page';

const HEADER = Buffer.of(0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255);
const MAX_STORED_BLOCK = 0xffff;
// A sync flush ends a part on a whole byte and leaves the stream open, so that parts can be joined.
const OPEN_ENDED = { finishFlush: constants.Z_SYNC_FLUSH };
const CRC_POLYNOMIAL = 0xedb88320;
const ONE = 0x80000000;

const deflate = promisify(deflateRaw);

/** The product of two polynomials, modulo that of CRC-32. The highest bit is the constant term. */
function multiply(a: number, b: number): number {
  let product = 0;
  for (let bits = a | 0, term = b | 0; bits !== 0; bits <<= 1) {
    if (bits < 0) product ^= term;
    term = term & 1 ? (term >>> 1) ^ CRC_POLYNOMIAL : term >>> 1;
  }
  return product >>> 0;
}

/** What a CRC is multiplied by when this many bytes follow: x to the power of their bits. */
function shiftFor(bytes: number): number {
  let shift = ONE;
  for (let left = bytes, power = ONE >>> 8; left > 0; left >>>= 1, power = multiply(power, power)) {
    if (left & 1) shift = multiply(shift, power);
  }
  return shift;
}

/** Compresses a page's fixed parts, each by itself, in the thread pool. */
export async function compressParts(fixed: readonly Buffer[]): Promise<{ bytes: Buffer; parts: GzipPart[] }> {
  const compress = async (part: Buffer): Promise<Buffer> =>
    part.length === 0 ? part : ownCopy([await deflate(part, OPEN_ENDED)]);
  const compressed = await mapLimit(fixed, 2, compress);
  const parts = fixed.map((part, index): GzipPart => [
    compressed[index]?.length ?? 0,
    crc32(part),
    shiftFor(part.length),
  ]);
  return { bytes: ownCopy(compressed), parts };
}

export class GzipWriter {
  #output: Buffer[] = [HEADER];
  #crc = 0;
  #size = 0;

  /** Adds a part that `compressParts` has made. `size` is its length before that. */
  addCompressed(bytes: Buffer, [, crc, shift]: GzipPart, size: number): void {
    this.#output.push(bytes);
    this.#crc = (multiply(shift, this.#crc) ^ crc) >>> 0;
    this.#size += size;
  }

  addFixed(bytes: Buffer): void {
    if (bytes.length === 0) return;
    this.#output.push(deflateRawSync(bytes, OPEN_ENDED));
    this.#count(bytes);
  }

  addHole(bytes: Buffer): void {
    for (let start = 0; start < bytes.length; start += MAX_STORED_BLOCK) {
      const block = bytes.subarray(start, start + MAX_STORED_BLOCK);
      const head = Buffer.allocUnsafe(5);
      head[0] = 0;
      head.writeUInt16LE(block.length, 1);
      head.writeUInt16LE(block.length ^ 0xffff, 3);
      this.#output.push(head, block);
      this.#count(block);
    }
  }

  /** The bytes that have been added since the last call. `last` closes the stream. */
  take(last: boolean): Buffer {
    if (last) {
      // An empty final block, and then the checksum and the length.
      const trailer = Buffer.allocUnsafe(10);
      trailer.writeUInt16LE(3, 0);
      trailer.writeUInt32LE(this.#crc, 2);
      trailer.writeUInt32LE(this.#size % 2 ** 32, 6);
      this.#output.push(trailer);
    }
    return Buffer.concat(this.#output.splice(0));
  }

  #count(bytes: Buffer): void {
    this.#crc = crc32(bytes, this.#crc);
    this.#size += bytes.length;
  }
}
