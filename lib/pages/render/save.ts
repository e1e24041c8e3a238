// Gives a finished page its compressed copies, and puts it in the store.
import { promisify } from 'node:util';
import { brotliCompress, constants, gzip } from 'node:zlib';
import { noop, tracked, type MaybePromise } from '../../common/async';
import { ownCopy } from '../../common/bytes';
import type { Page } from '../model/page';
import { MIN_COMPRESSED_SIZE } from '../rules/storage';
import type { Lookup, SaveResult } from '../store/page-store';
import type { Capture } from './capture';

// Brotli's default of 11 takes a hundred times as long, while equal requests wait.
const BROTLI_QUALITY = 5;

const toGzip = promisify(gzip);
const toBrotli = promisify(brotliCompress);

type Version = Pick<Page, 'etag' | 'lastModified' | 'sharesDate'>;

// A cleared store no longer has the previous page, so the pages of the current second are remembered here.
const MAX_RECENT = 10_000;
let recent = new Map<string, Version>();
let second = 0;

/** Sets `sharesDate` on a new page, if an earlier one under its key differed and had the same date, to the second. */
function noteVersion(key: string, page: Page, replaced: Version | undefined): void {
  const now = Math.floor(Date.now() / 1000);
  if (now !== second) [second, recent] = [now, new Map<string, Version>()];
  const { etag, lastModified } = page;
  const clashes = (other: Version | undefined): boolean =>
    other?.lastModified === lastModified && (other.etag !== etag || other.sharesDate === true);
  if (clashes(replaced) || clashes(recent.get(key))) page.sharesDate = true;
  if (recent.size < MAX_RECENT) recent.set(key, { etag, lastModified, sharesDate: page.sharesDate });
}

/** Gives a page its encoded copies, in the thread pool, if it is to have any. If that fails, it goes without. */
function compress({ request }: Capture, page: Page): Promise<void> | undefined {
  const { body, policy, copies, holes } = page;
  if (!policy.compress || copies || body.length < MIN_COMPRESSED_SIZE) return undefined;
  if (holes) return request.requestState.holes?.compress(page, holes);
  const params = {
    [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
    [constants.BROTLI_PARAM_SIZE_HINT]: body.length,
  };
  return Promise.all([toBrotli(body, { params }), toGzip(body)]).then(([br, gzipped]) => {
    // zlib's results are views of a larger buffer.
    page.copies = { br: ownCopy([br]), gzip: ownCopy([gzipped]) };
  }, noop);
}

/** Compresses and stores a page, and never rejects. */
export function savePage(capture: Capture, page: Page, lookup: Lookup): MaybePromise<SaveResult> {
  const { key, store, requestState } = capture.request;
  noteVersion(key.id, page, lookup.predecessor);
  const save = (): MaybePromise<SaveResult> =>
    store.save(key, capture.selectors, page, lookup, requestState.tags);
  const saveIfCurrent = (): MaybePromise<SaveResult> =>
    requestState.tags.checkSources()?.then((current) => (current ? save() : 'expired')) ?? save();
  const result = compress(capture, page)?.then(saveIfCurrent) ?? saveIfCurrent();
  if (typeof result === 'string') return result;
  return tracked(result).catch((error: unknown) => {
    key.core.report(error);
    return 'store-error';
  });
}
