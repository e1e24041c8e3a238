import type { Seal } from '../../cache/expiry/expiry-tracker';
import { encodeRecord, Kind } from '../../cache/store/record';
import { metaOf, type Stored } from '../../cache/store/store';
import type { Page } from '../model/page';
import { sharedPayload } from './shared-bodies';

/** A page in a shared store. */
export interface PageRecord {
  page: Page;
  seal: Seal;
  /** Which variant it is, so that a slot which has since gone to another is not mistaken for it. */
  variant: string;
}

interface PageMeta extends Omit<PageRecord, 'page'> {
  page: Omit<Page, 'body' | 'copies'>;
  /** Of the body and of its Brotli and gzip copies, which follow each other in the payload. */
  sizes: [body: number, br: number, gzip: number];
}

const EMPTY = Buffer.alloc(0);

export function encodePage(key: string, { page: whole, seal, variant }: PageRecord): Buffer {
  const { body, copies, ...page } = whole;
  const { br = EMPTY, gzip = EMPTY } = copies ?? {};
  const meta: PageMeta = { page, seal, variant, sizes: [body.length, br.length, gzip.length] };
  return encodeRecord(key, Kind.page, meta, body, br, gzip);
}

function decode({ page, seal, variant, sizes: [body, br, gzip] }: PageMeta, bytes: Buffer): PageRecord {
  const payload = sharedPayload(page.id, bytes);
  // JSON has written Infinity as null.
  for (const end of ['freshUntil', 'refreshUntil', 'rescueUntil'] as const) page.terms[end] ??= Infinity;
  const slice = (start: number, size: number): Buffer | undefined =>
    size === 0 ? undefined : payload.subarray(start, start + size);
  const copies = br + gzip === 0 ? undefined : { br: slice(body, br), gzip: slice(body + br, gzip) };
  return { page: Object.assign(page, { body: payload.subarray(0, body), copies }), seal, variant };
}

export function pageIn(stored: Stored | undefined): PageRecord | undefined {
  const meta = metaOf<PageMeta & { decoded?: PageRecord }>(stored, Kind.page);
  // All the requests of one batch share the record, and so its decoding.
  return meta && stored?.record && (meta.decoded ??= decode(meta, stored.record.payload));
}
