// Converts between a page and its record in a shared store.
import { LRUCache } from 'lru-cache';
import type { TokenSet } from '../../cache/expiry/expiry-tracker';
import { metaOf, type Stored } from '../../cache/store/store';
import { ownCopy } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import type { CachePolicy, Page } from '../model/page';

/** A smaller body fits in the socket's buffer at once, so a slow client does not keep it in memory. */
const MIN_SHARED_SIZE = 64 * 1024;

interface Shared {
  /** Weak, so that it lasts only while a response has a view of it. */
  memory: WeakRef<ArrayBufferLike>;
  offset: number;
  length: number;
}

const byPage = new LRUCache<string, Shared>({ max: 4096 });

/** The same bytes as `payload`. If they are large, all responses share one copy, which keeps little else alive. */
function sharedPayload(pageId: string, payload: Buffer): Buffer {
  if (payload.length < MIN_SHARED_SIZE) return payload;
  const known = byPage.get(pageId);
  const memory = known?.memory.deref();
  const earlier = known && memory && Buffer.from(memory, known.offset, known.length);
  if (earlier?.equals(payload)) return earlier;
  // A client may give a view of a buffer that holds a whole batch of replies.
  const own = payload.buffer.byteLength > payload.length * 1.1 ? ownCopy([payload]) : payload;
  byPage.set(pageId, { memory: new WeakRef(own.buffer), offset: own.byteOffset, length: own.length });
  return own;
}

/** Copies a page's bodies, which are views that would keep the store's whole reply in memory. */
export function detached(page: Page): Page {
  // A large body already has its own memory, and a copy would not be shared with earlier readers.
  if (page.body.length >= MIN_SHARED_SIZE) return page;
  const own = (bytes: Buffer | undefined): Buffer | undefined => bytes && ownCopy([bytes]);
  const copies = page.copies && { br: own(page.copies.br), gzip: own(page.copies.gzip) };
  return { ...page, body: ownCopy([page.body]), copies };
}

/** A page in a shared store. */
export interface PageRecord {
  page: Page;
  tokenSet: TokenSet;
  /** Which variant it is, so that a slot which has since gone to another is not mistaken for it. */
  variant: string;
}

/** The record's JSON. Its names are part of the stored format: `terms` is the policy, and `seal` the token set. */
interface PageMeta {
  page: Omit<Page, 'body' | 'copies' | 'policy'> & { terms: CachePolicy };
  seal: TokenSet;
  variant: string;
  /** The sizes of the body and of its Brotli and gzip copies, which follow each other in the payload. */
  sizes: [body: number, br: number, gzip: number];
}

const PAGE_KINDS = [Kind.page, Kind.dynamicPage, Kind.pageWithInputs];
const EMPTY = Buffer.alloc(0);

export function encodePage(key: string, { page: whole, tokenSet, variant }: PageRecord): Buffer {
  const { body, copies, policy, ...rest } = whole;
  const { br = EMPTY, gzip = EMPTY } = copies ?? {};
  const sizes: PageMeta['sizes'] = [body.length, br.length, gzip.length];
  const meta: PageMeta = { page: { ...rest, terms: policy }, seal: tokenSet, variant, sizes };
  // A release that would serve such a page wrongly does not know its kind, and so takes it for a miss.
  const kind = policy.properties ? Kind.pageWithInputs : whole.holes ? Kind.dynamicPage : Kind.page;
  return encodeRecord(key, kind, meta, body, br, gzip);
}

function decode(
  { page: stored, seal, variant, sizes: [body, br, gzip] }: PageMeta,
  bytes: Buffer,
): PageRecord {
  const { terms: policy, ...rest } = stored;
  const payload = sharedPayload(rest.id, bytes);
  // JSON has written Infinity as null.
  for (const end of ['freshUntil', 'refreshUntil', 'rescueUntil'] as const) policy[end] ??= Infinity;
  const slice = (start: number, size: number): Buffer | undefined =>
    size === 0 ? undefined : payload.subarray(start, start + size);
  const copies = br + gzip === 0 ? undefined : { br: slice(body, br), gzip: slice(body + br, gzip) };
  const page = Object.assign(rest, { policy, body: payload.subarray(0, body), copies });
  return { page, tokenSet: seal, variant };
}

export function pageIn(stored: Stored | undefined): PageRecord | undefined {
  const kind = PAGE_KINDS.find((each) => each === stored?.record?.kind) ?? Kind.page;
  const meta = metaOf<PageMeta & { decoded?: PageRecord }>(stored, kind);
  // An older release's `autoVary`, which always set `isPrivate`, may have missed some of the page's inputs.
  if (kind !== Kind.pageWithInputs && meta?.page.terms.isPrivate !== undefined) return undefined;
  // All the requests of one batch share the record, and so its decoding.
  return meta && stored?.record && (meta.decoded ??= decode(meta, stored.record.payload));
}
