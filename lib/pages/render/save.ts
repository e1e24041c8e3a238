// Turns a finished render into a page with its compressed copies, and puts that in the store.
import { promisify } from 'node:util';
import { brotliCompress, constants, gzip } from 'node:zlib';
import { noop, type MaybePromise } from '../../common/async';
import { tracked } from '../../common/background-work';
import { ownCopy } from '../../common/bytes';
import { uniqueId } from '../../common/hash';
import { etagOf, validatorsOf, type Validators } from '../../http/conditional';
import { formatHttpDate } from '../../http/date';
import { fieldText } from '../../http/fields';
import { youngCopy } from '../../internals/short-lived';
import type { Page } from '../model/page';
import { noteVersion } from '../model/shared-date';
import { principalDigest } from '../model/visitor';
import { isSharedByAuthorization } from '../rules/access';
import { MIN_COMPRESSED_SIZE } from '../rules/storage';
import type { Lookup, SaveResult } from '../store/page-store';
import type { Capture, OwnHead } from './capture';
import type { Draft } from './feature';

const OF_THE_BYTES = /^(content-encoding|content-md5|(content-|repr-)?digest|accept-ranges)$/i;
// Brotli's default of 11 takes a hundred times as long, while equal requests wait.
const BROTLI_QUALITY = 5;
const PROCESS_ID = uniqueId();
let pages = 0;

const toGzip = promisify(gzip);
const toBrotli = promisify(brotliCompress);

/** `sent` holds the validators that the client got. */
export function assemblePage(
  capture: Capture,
  { policy, body, holes, observed }: Draft,
  sent: Validators,
  tags: readonly string[],
  route: string,
): Page {
  const { validated, request } = capture;
  const { status, message, fields } = capture.own as OwnHead;
  const checkable = validatorsOf(fields);
  const edits = capture.edits();
  const born = formatHttpDate(policy.born);
  return youngCopy({
    id: `${PROCESS_ID}.${++pages}`,
    status,
    statusMessage: message,
    edits: holes ? edits.filter(([, name]) => !OF_THE_BYTES.test(name)) : edits,
    body,
    copies: policy.compress ? validated?.copies : undefined,
    date: fieldText(fields.date) ?? born,
    etag: checkable.etag ?? sent.etag ?? validated?.etag ?? etagOf(body),
    lastModified: checkable.lastModified ?? sent.lastModified ?? validated?.lastModified ?? born,
    // A file is cheap to read again, and a 304 for it would not show which headers the app has dropped.
    checkable: capture.isFile || holes ? {} : checkable,
    policy,
    principal: isSharedByAuthorization(request.visitor, policy) ? '' : principalDigest(request.visitor),
    tags,
    route,
    renderSeconds: Math.max(capture.seconds, validated?.renderSeconds ?? 0),
    holes,
    observed,
  });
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
