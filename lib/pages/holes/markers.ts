// The markers that stand for holes in one render's output. They are all digits, which no escaping changes.
import { randomBytes } from 'node:crypto';
import type { TextParts } from '../../cache/values/markers';
import type { HoleCall, PageHoles } from '../model/page';

const PREFIX_DIGITS = 28;
const INDEX_DIGITS = 6;
const MARKER_LENGTH = PREFIX_DIGITS + INDEX_DIGITS;

const randomDigits = (): string =>
  BigInt(`0x${randomBytes(16).toString('hex')}`)
    .toString()
    .padStart(PREFIX_DIGITS, '0')
    .slice(-PREFIX_DIGITS);

/** A body split into fixed bytes and holes. */
export type BodyParts = (Buffer | HoleCall)[];

export const isHole = (part: BodyParts[number] | TextParts[number]): part is HoleCall => Array.isArray(part);

export class Markers {
  readonly #calls: HoleCall[] = [];
  readonly #prefix = randomDigits();
  readonly #indexes = new Map<string, number>();

  /** A copy, because the handler may name more holes while these are being filled. */
  callsSoFar(): HoleCall[] {
    return [...this.#calls];
  }

  markerFor(call: HoleCall): string {
    let index = this.#indexes.get(call.join());
    if (index === undefined) {
      if (this.#calls.length >= 10 ** INDEX_DIGITS)
        throw new RangeError('hole: one response has too many holes');
      this.#indexes.set(call.join(), (index = this.#calls.push(call) - 1));
    }
    return this.#prefix + String(index).padStart(INDEX_DIGITS, '0');
  }

  isIn(data: string | Buffer): boolean {
    return (
      data.includes(this.#prefix) || (typeof data !== 'string' && data.includes(this.#prefix, 0, 'utf16le'))
    );
  }

  splitText(text: string): TextParts {
    return this.splitBytes(Buffer.from(text, 'utf16le'), 'utf16le').map((part) =>
      isHole(part) ? part : part.toString('utf16le'),
    );
  }

  splitBytes(bytes: Buffer, encoding: 'latin1' | 'utf16le' = 'latin1'): BodyParts {
    const width = encoding === 'latin1' ? 1 : 2;
    const parts: BodyParts = [];
    let start = 0;
    for (let at; (at = bytes.indexOf(this.#prefix, start, encoding)) !== -1;) {
      const digits = bytes.toString(encoding, at + PREFIX_DIGITS * width, at + MARKER_LENGTH * width);
      const call = /^\d{6}$/.test(digits) ? this.#calls[Number(digits)] : undefined;
      parts.push(bytes.subarray(start, at), ...(call ? [call] : []));
      // What is left of a marker that the app has cut short is dropped.
      start = at + (call ? MARKER_LENGTH : PREFIX_DIGITS) * width;
    }
    return [...parts, bytes.subarray(start)];
  }

  /** Splits a chunk of a stream, and holds back any trailing bytes that could be the start of a marker. */
  splitChunk(bytes: Buffer, last: boolean): { whole: BodyParts; unfinished: Buffer } {
    const lastMarker = bytes.lastIndexOf(this.#prefix);
    const afterMarkers =
      lastMarker !== -1 && lastMarker + MARKER_LENGTH <= bytes.length ? lastMarker + MARKER_LENGTH : 0;
    let end = last ? bytes.length : Math.max(afterMarkers, bytes.length - MARKER_LENGTH + 1);
    while (end < bytes.length && !this.#prefix.startsWith(bytes.toString('latin1', end, end + PREFIX_DIGITS)))
      end++;
    return { whole: this.splitBytes(bytes.subarray(0, end)), unfinished: bytes.subarray(end) };
  }
}

/** A body as it is stored: its fixed bytes, and the offsets of its holes. */
export function toTemplate(parts: BodyParts): { fixed: Buffer[]; holes: PageHoles } {
  const indexes = new Map<HoleCall, number>();
  const fixed: Buffer[] = [];
  const places: [number, number][] = [];
  let offset = 0;
  for (const part of parts) {
    if (isHole(part)) {
      if (!indexes.has(part)) indexes.set(part, indexes.size);
      places.push([offset, indexes.get(part) as number]);
    } else {
      fixed.push(part);
      offset += part.length;
    }
  }
  return { fixed, holes: { calls: [...indexes.keys()], places } };
}
