// A response that the front door can send, recorded as an anonymous request passes through the whole app.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { formatCacheControl, parseCacheControl } from '../../http/cache-control';
import { splitCookies } from '../../http/cookies';
import { decodeInPool } from '../../http/encoding';
import { BODY_FIELDS, fieldText, hopByHop, type Fields } from '../../http/fields';
import { hasOwnData } from '../../http/per-request';
import { varyValues } from '../../http/vary';
import { chunkIn, isClosed, onClose, patch, rawHeaderNames, writtenValues } from '../../internals/hooks';
import { HEADER_LINE, ReadyHead } from '../../internals/ready-head';
import { withHeaderInputs } from '../auto-vary/auto-vary';
import type { Page } from '../model/page';
import type { PageSettings } from '../model/settings';
import { hasPrincipal } from '../model/visitor';
import type { CdnHead } from '../response/cdn-headers';
import { browserMaxAge, expiresAfter } from '../response/headers';
import { Recording } from '../response/recording';
import type { Representation } from '../response/replay';
import { RequestState, type ServedPage } from '../response/request-state';
import { DOOR_HIT } from '../response/trace';

// The front door works these headers out for each response.
const OUR_OWN = new Set(['age', 'cache-status', 'content-length', 'date', 'etag', 'last-modified']);

/**
 * Whether a request shows nothing that middleware could take for a login. That is stricter than inside
 * the app, where `req.user` would tell: a cookie has to be ignored by name.
 */
export function isAnonymous(request: Fields, { credentialHeaders, cookies }: PageSettings): boolean {
  for (const name of Object.keys(request)) if (credentialHeaders.includes(name)) return false;
  if (request.cookie === undefined) return true;
  return splitCookies([request.cookie].flat().join(';')).every(
    ({ name }) => cookies.roleOf(name) === 'ignored',
  );
}

const isEncoded = (page: Page): boolean =>
  page.edits.some(([, name]) => name.toLowerCase() === 'content-encoding');

/** Whether the bytes that left are the page's. Outer middleware may have rewritten them. */
async function isSameBody(sent: Buffer, coding: string | undefined, page: Page): Promise<boolean> {
  if (coding === undefined || isEncoded(page)) return sent.equals(page.body);
  if (page.copies?.br?.equals(sent) || page.copies?.gzip?.equals(sent)) return true;
  return (await decodeInPool(sent, coding, page.body.length + 1))?.equals(page.body) ?? false;
}

/** Whether the front door, which sees a request before any middleware, would have picked the same page. */
function isRepeatable(
  req: IncomingMessage,
  res: ServerResponse,
  { page, key, settings, request }: ServedPage,
): boolean {
  const raw = req.headersDistinct;
  const picking = ['host', ...page.policy.vary];
  const final = res.getHeaders();
  const cdnHead = RequestState.find(res)?.cdnHead;
  const directives = parseCacheControl(cdnHead?.cacheControl ?? final['cache-control']);
  return (
    settings.frontDoor &&
    res.statusCode === page.status &&
    page.holes === undefined &&
    key.language === undefined &&
    isAnonymous(raw, settings) &&
    !hasPrincipal(req) &&
    varyValues(picking, withHeaderInputs(raw)) === varyValues(picking, request) &&
    !hasOwnData(final) &&
    (settings.targetedHeaders.length > 0 || !(directives.has('private') || directives.has('no-store'))) &&
    cdnHead?.isRepeatable !== false
  );
}

/** The final headers of one page. */
export class ReadyResponse {
  readonly pageId: string;
  readonly size: number;
  /** One line for each header, since a string takes much less memory than a list of pairs. */
  readonly #headers: string;
  readonly #cdnLifetime: CdnHead['lifetime'];
  #builtAtAge = -1;
  #heads: Partial<Record<string, ReadyHead>> = {};

  constructor(res: ServerResponse, page: Page, isPerRequest: (name: string) => boolean) {
    this.pageId = page.id;
    const connectionOnly = hopByHop(res.getHeaders());
    this.#cdnLifetime = RequestState.find(res)?.cdnHead?.lifetime;
    const lines = rawHeaderNames(res).flatMap((spelling) => {
      const name = spelling.toLowerCase();
      const ours = OUR_OWN.has(name) || (name === 'content-encoding' && !isEncoded(page));
      if (ours || connectionOnly.has(name) || isPerRequest(name)) return [];
      return writtenValues(res, spelling).map((value) => `${spelling}: ${value}\r\n`);
    });
    this.#headers = lines.join('');
    // Each encoding of the page gets a head.
    this.size = 200 + this.#headers.length + (page.copies ? 3 : 1) * (400 + this.#headers.length);
  }

  /** The head is made once, or once a second if a lifetime in it counts down. */
  head(page: Page, representation: Representation, status: number, age: number): ReadyHead {
    if (age !== this.#builtAtAge && (this.#cdnLifetime || countsDown(page)))
      [this.#builtAtAge, this.#heads] = [age, {}];
    const coding = representation.coding ?? 'identity';
    // A 304 is not kept, as `size` has no room for it.
    if (status !== page.status) return this.#build(page, representation, status, age);
    return (this.#heads[coding] ??= this.#build(page, representation, status, age));
  }

  #build(page: Page, { coding, body, etag }: Representation, status: number, age: number): ReadyHead {
    const isFull = status === page.status;
    const cdn = this.#cdnLifetime;
    const own = `ETag: ${etag}\r\nLast-Modified: ${page.lastModified}\r\nCache-Status: ${DOOR_HIT}\r\n`;
    const all = this.#headers + own + (coding ? `Content-Encoding: ${coding}\r\n` : '');
    const lines = all.replace(HEADER_LINE, (_, spelling: string, value: string) => {
      const name = spelling.toLowerCase();
      if (!isFull && BODY_FIELDS.includes(name)) return '';
      return `${spelling}: ${cdn?.headers.includes(name) ? cdn.at(age, value) : aged(name, value, page, age)}\r\n`;
    });
    return new ReadyHead(status, isFull ? page.statusMessage : '', lines, page.date, body.length);
  }
}

const countsDown = ({ policy: { browser } }: Page): boolean =>
  browser !== undefined && browser.seconds !== browser.limit;

/** A `browserTimeout` starts anew with each response. */
function aged(name: string, value: string, page: Page, age: number): string {
  if (!page.policy.browser || !countsDown(page)) return value;
  const seconds = browserMaxAge(page.policy.browser, age);
  if (name === 'expires') return expiresAfter(page.policy, seconds);
  if (name !== 'cache-control') return value;
  return formatCacheControl(new Map(parseCacheControl(value)).set('max-age', String(Math.floor(seconds))));
}

/** Calls `learn` if this response proves to be a page that the front door may send by itself. */
export function watchResponse(
  req: IncomingMessage,
  res: ServerResponse,
  learn: (served: ServedPage) => void,
): void {
  let recording: Recording | undefined;
  const conclude = async (sent: Buffer): Promise<void> => {
    const outcome = RequestState.find(res)?.responder?.outcome;
    const served = outcome instanceof Promise ? await outcome : outcome;
    if (typeof served !== 'object' || !isRepeatable(req, res, served)) return;
    if (await isSameBody(sent, fieldText(res.getHeader('content-encoding')), served.page)) learn(served);
  };
  const record = (args: unknown[], last: boolean): void => {
    if (!recording) {
      const { responder, settings } = RequestState.find(res) ?? {};
      // A response that has already closed would never release its recording.
      if (!responder?.describePage || !settings?.frontDoor || isClosed(req, res)) return;
      const started = (recording = new Recording(settings.maxBodySize));
      onClose(req, res, () => {
        const sent = started.body();
        if (sent && res.writableFinished) void conclude(sent);
        started.release();
      });
    }
    recording.add(...chunkIn(args), last);
    if (last) recording.body();
  };
  for (const name of ['write', 'end'] as const)
    patch(res, name, (args, outer) => {
      record(args, name === 'end');
      return outer.apply(res, args);
    });
}
