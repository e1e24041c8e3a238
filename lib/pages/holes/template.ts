// A body with its holes taken out, and how they are filled. A stored page is one, and so is each chunk of a render.
// Its gzip stream (RFC 1952) is built from parts that were compressed beforehand, and holes that are not compressed. This
// prevents the BREACH attack, which needs a secret to be compressed together with other text.
import { promisify } from 'node:util';
import { constants, crc32, deflateRaw } from 'node:zlib';
import type { TextParts } from '../../cache/values/packing';
import { mapLimit } from '../../common/async';
import { ownCopy } from '../../common/bytes';
import { getOrInsert } from '../../common/state';
import type { GzipPart, HoleCall, PageHoles } from '../model/page';
import { isHole } from './markers';

export interface Template {
  /** The fixed parts, with no encoding. */
  body: Buffer;
  holes: PageHoles;
}

/** Takes the parts of a body that has been read as Latin-1. */
export function toTemplate(parts: TextParts): Template {
  const indexes = new Map<HoleCall, number>();
  const places: [number, number][] = [];
  let fixed = '';
  for (const part of parts) {
    if (isHole(part)) places.push([fixed.length, getOrInsert(indexes, part, () => indexes.size)]);
    else fixed += part;
  }
  return { body: Buffer.from(fixed, 'latin1'), holes: { calls: [...indexes.keys()], places } };
}

/** The body with one visitor's texts, which are in the order of the template's calls. */
export function splice({ body, holes }: Template, texts: readonly Buffer[]): Buffer {
  const pieces: Buffer[] = [];
  let start = 0;
  for (const [offset, call] of holes.places) {
    pieces.push(body.subarray(start, offset), texts[call] as Buffer);
    start = offset;
  }
  return Buffer.concat([...pieces, body.subarray(start)]);
}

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

/** Compresses a template's fixed parts, each by itself, in the thread pool. It notes them in `holes.gzip`. */
export async function compressParts({ body, holes }: Template): Promise<Buffer> {
  const ends = [...holes.places.map(([offset]) => offset), body.length];
  const fixed = ends.map((end, index) => body.subarray(ends[index - 1] ?? 0, end));
  const parts = await mapLimit(fixed, 2, async (part): Promise<[Buffer, GzipPart]> => {
    if (part.length === 0) return [part, [0, 0, ONE]];
    const bytes = ownCopy([await deflate(part, OPEN_ENDED)]);
    const crc = crc32(part);
    // A CRC is linear in its starting value, so starting at one shows what this part multiplies an earlier CRC by.
    return [bytes, [bytes.length, crc, (crc32(part, ONE) ^ crc) >>> 0]];
  });
  holes.gzip = parts.map(([, part]) => part);
  return ownCopy(parts.map(([bytes]) => bytes));
}

export class GzipWriter {
  readonly #output: Buffer[] = [HEADER];
  #crc = 0;
  #size = 0;

  /** The stream's next bytes: a template with one visitor's texts. `copy` is from `compressParts`. */
  splice({ body, holes }: Template, copy: Buffer, texts: readonly Buffer[], last: boolean): Buffer {
    let start = 0;
    holes.gzip?.forEach(([length, crc, shift], index) => {
      const place = holes.places[index];
      this.#output.push(copy.subarray(start, (start += length)));
      this.#crc = (multiply(shift, this.#crc) ^ crc) >>> 0;
      if (place) this.#addHole(texts[place[1]] as Buffer);
    });
    this.#size += body.length;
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

  #addHole(bytes: Buffer): void {
    for (let start = 0; start < bytes.length; start += MAX_STORED_BLOCK) {
      const block = bytes.subarray(start, start + MAX_STORED_BLOCK);
      const head = Buffer.allocUnsafe(5);
      head[0] = 0;
      head.writeUInt16LE(block.length, 1);
      head.writeUInt16LE(block.length ^ 0xffff, 3);
      this.#output.push(head, block);
      this.#crc = crc32(block, this.#crc);
      this.#size += block.length;
    }
  }
}
