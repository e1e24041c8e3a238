// Pages with holes in the store: how a render becomes one, and how one is filled for a hit.
import { ownCopy } from '../../common/bytes';
import { fieldText, type Fields } from '../../http/fields';
import { decodeBody } from '../../http/plain-text';
import type { CachePolicy, HoleCall, Page, PageHoles } from '../model/page';
import { isHtmlType, type HoleValue } from './escape';
import { compressParts, GzipWriter } from './gzip';
import { isHole, type BodyParts, type Markers } from './markers';
import { Quoter } from './quotes';

const MAX_PLACES = 2000;
const MAX_ARGUMENT_BYTES = 256 * 1024;

export interface Template {
  /** The fixed parts, with no encoding. */
  body: Buffer;
  holes: PageHoles;
}

/** A body as it is stored: its fixed bytes, and the offsets of its holes. */
function toTemplate(parts: BodyParts): { fixed: Buffer[]; holes: PageHoles } {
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

/**
 * Removes the markers from a recorded body. Returns `undefined` if it has none, and `undecodable` if it
 * cannot be decompressed.
 */
export function templateOf(
  markers: Markers,
  body: Buffer,
  fields: Fields,
  limit: number,
): Template | 'undecodable' | undefined {
  const plain = decodeBody(body, fieldText(fields['content-encoding']), limit);
  if (!plain) return 'undecodable';
  const parts = markers.splitBytes(plain);
  if (parts.length === 1) return undefined;
  const isHtml = isHtmlType(fieldText(fields['content-type']));
  const { fixed, holes } = toTemplate(isHtml ? new Quoter().add(parts, true) : parts);
  return { body: ownCopy(fixed), holes };
}

export function hasTooManyHoles({ places, calls }: PageHoles): boolean {
  return (
    places.length > MAX_PLACES || calls.reduce((size, [, args]) => size + args.length, 0) > MAX_ARGUMENT_BYTES
  );
}

function fixedParts(body: Buffer, { places }: PageHoles): Buffer[] {
  const ends = [...places.map(([offset]) => offset), body.length];
  return ends.map((end, index) => body.subarray(ends[index - 1] ?? 0, end));
}

/** Gives a page the gzip copy that its holes are spliced into. */
export async function addGzipParts(page: Page, holes: PageHoles): Promise<void> {
  const { bytes, parts } = await compressParts(fixedParts(page.body, holes));
  page.copies = { gzip: bytes };
  holes.gzip = parts;
}

/** A page's body with one visitor's texts. `compressed` is its gzip copy, if that is to be used. */
export function splice(
  { body }: Page,
  holes: PageHoles,
  values: readonly HoleValue[],
  escape: (value: HoleValue) => string,
  compressed: Buffer | undefined,
): Buffer {
  const texts = values.map((value) => Buffer.from(escape(value)));
  const textAfter = (part: number): Buffer | undefined => texts[holes.places[part]?.[1] ?? -1];
  if (!compressed) {
    const pieces: Buffer[] = [];
    fixedParts(body, holes).forEach((part, index) =>
      pieces.push(part, textAfter(index) ?? body.subarray(0, 0)),
    );
    return Buffer.concat(pieces);
  }
  const writer = new GzipWriter();
  let [start, plainStart] = [0, 0];
  holes.gzip?.forEach((part, index) => {
    const plainEnd = holes.places[index]?.[0] ?? body.length;
    writer.addCompressed(compressed.subarray(start, (start += part[0])), part, plainEnd - plainStart);
    plainStart = plainEnd;
    const text = textAfter(index);
    if (text) writer.addHole(text);
  });
  return writer.take(true);
}

/** The policy of a page with holes, which is stored plain even if middleware behind the look-up compressed it. */
export function withoutEncoding(policy: CachePolicy, mayCompress: boolean): CachePolicy {
  if (!policy.vary.includes('accept-encoding')) return policy;
  return { ...policy, vary: policy.vary.filter((name) => name !== 'accept-encoding'), compress: mayCompress };
}
