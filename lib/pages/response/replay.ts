// Sends a stored page as the response to a request.
import type { ServerResponse } from 'node:http';
import type { MaybePromise } from '../../common/async';
import { etagOfCopy, evaluatePreconditions, selectRange, type Validators } from '../../http/conditional';
import { acceptsGzip, preferredCoding, type Coding } from '../../http/encoding';
import { fieldText, formatHttpDate, hasBody, parseHttpDate, type Fields } from '../../http/fields';
import { addVary, dropBodyFields } from '../../http/response-headers';
import { protectFileName } from '../../internals/hooks';
import type { ResponseTap } from '../../internals/response-tap';
import { ageOf, type Page } from '../model/page';
import { readsCookies, type AppRequest } from '../model/request';
import type { OutgoingPage } from './cdn-headers';
import { addLifetimeHeaders, applyEdit } from './headers';
import { RequestState, type Responder, type ServedPage } from './request-state';
import { setCacheStatus, traceHit, type HitDetail } from './trace';

/** Where a page is sent: the response itself, or the part of its chain that lies outside a tap. */
type Outlet = Pick<ResponseTap, 'end'>;

/** One encoding of a page. */
export interface Representation {
  coding: Coding | undefined;
  body: Buffer;
  etag: string;
}

export function representationFor(page: Page, request: Fields): Representation {
  // A range is served from the uncompressed body, so that a download can resume whatever the client accepts.
  const liked =
    page.copies && request.range === undefined ? preferredCoding(request['accept-encoding']) : 'identity';
  const copy = liked === 'identity' ? undefined : page.copies?.[liked];
  if (liked === 'identity' || !copy) return { coding: undefined, body: page.body, etag: page.etag };
  return { coding: liked, body: copy, etag: etagOfCopy(page.etag, liked) };
}

/**
 * The validators to check preconditions against. A date that two versions share is moved on by a second, so
 * that it cannot match (RFC 9110 §8.8.2.2).
 */
function validatorsOfPage(page: Page): Validators {
  const date = page.sharesDate ? parseHttpDate(page.lastModified) : undefined;
  return date === undefined ? page : { etag: page.etag, lastModified: formatHttpDate(date + 1000) };
}

/** RFC 9110 §13.2.1: preconditions apply only where the answer would be a success. */
export function preconditionStatus(req: AppRequest, page: Page): 304 | 412 | undefined {
  return page.status < 300
    ? evaluatePreconditions(req.method, req.headers, validatorsOfPage(page))
    : undefined;
}

const refusesRanges = (page: Page): boolean =>
  page.edits.some(([, name, value]) => name.toLowerCase() === 'accept-ranges' && fieldText(value) === 'none');

/** Answers a request from a stored page. */
export class Replay implements Responder {
  /** The handler's error status, if the page is sent in its place. */
  readonly #failedWith: number;
  #bytes = 0;

  constructor(
    private readonly req: AppRequest,
    private readonly res: ServerResponse,
    readonly outcome: ServedPage,
    private readonly now: number,
    private readonly detail?: HitDetail,
  ) {
    this.#failedWith = res.statusCode;
  }

  /** Sends the page. If one of its holes fails, nothing is sent and `onError` is called. */
  send(outlet: Outlet, onError: (error: unknown) => void): MaybePromise<void> {
    const { page } = this.outcome;
    const holes = page.holes && RequestState.find(this.res)?.holes;
    if (!holes || !page.holes) return this.#sendStored(outlet);
    const filling = holes.fill(page, page.holes);
    if (!(filling instanceof Promise)) return this.#sendFilled(outlet, filling);
    // In the meantime a timeout middleware may have answered.
    return filling
      .then((bodyFor) => (this.res.headersSent ? undefined : this.#sendFilled(outlet, bodyFor)))
      .catch(onError);
  }

  /** Sends the page in place of the handler's error, which is dropped. */
  sendInstead(tap: ResponseTap): void {
    tap.mode = 'muted';
    void this.send(tap, (error) => {
      this.outcome.key.core.report(error);
      RequestState.find(this.res)?.holes?.fail((body) => tap.end(body));
    });
  }

  /** Sends a page with holes. It has no validators and no ranges, because its body differs for each visitor. */
  #sendFilled(outlet: Outlet, bodyFor: (contentType: string, gzip: Buffer | undefined) => Buffer): void {
    const { res } = this;
    const { page } = this.outcome;
    for (const edit of page.edits) applyEdit(res, edit);
    const compressed = acceptsGzip(this.req.headers['accept-encoding']) ? page.copies?.gzip : undefined;
    const body = bodyFor(fieldText(res.getHeader('content-type')) ?? '', compressed);
    if (compressed) res.setHeader('Content-Encoding', 'gzip');
    res.setHeader('Age', String(ageOf(page.policy, this.now)));
    this.#finish(outlet, page.status, body, page.statusMessage);
  }

  #sendStored(outlet: Outlet): void {
    const { req, res } = this;
    const { page } = this.outcome;
    const unmet = preconditionStatus(req, page);
    const mayRange = !unmet && req.headers.range !== undefined && req.method === 'GET' && page.status === 200;
    const range =
      mayRange && !refusesRanges(page)
        ? selectRange(req.headers, page.body.length, validatorsOfPage(page))
        : undefined;
    if (range === 'unsatisfiable') res.setHeader('Content-Range', `bytes */${page.body.length}`);
    if (unmet === 412 || range === 'unsatisfiable')
      return this.#finish(outlet, unmet ?? 416, Buffer.alloc(0));

    const { coding, body, etag } = representationFor(page, req.headers);
    for (const edit of page.edits) applyEdit(res, edit);
    res.setHeader('ETag', etag);
    res.setHeader('Last-Modified', page.lastModified);
    res.setHeader('Date', page.date);
    res.setHeader('Age', String(ageOf(page.policy, this.now)));
    if (coding) res.setHeader('Content-Encoding', coding);
    if (unmet) return this.#finish(outlet, unmet, body);
    if (!range) return this.#finish(outlet, page.status, body, page.statusMessage);

    // compression() would encode the part, and its offsets would then be of no use.
    req.headers['accept-encoding'] = 'identity';
    res.setHeader('Content-Range', `bytes ${range.start}-${range.end}/${body.length}`);
    this.#finish(outlet, 206, body.subarray(range.start, range.end + 1));
  }

  finalizeHeaders(): void {
    const { res } = this;
    const { page } = this.outcome;
    if (res.statusCode === 304) dropBodyFields(res);
    if (page.holes) addVary(res, page.policy.addedVary);
    else if (res.statusCode !== 412 && res.statusCode !== 416) addLifetimeHeaders(res, page.policy, this.now);
    if (!page.policy.isPublic && readsCookies(this.req)) addVary(res, 'Cookie');
    protectFileName(res);
    setCacheStatus(res, traceHit(this.req, page, this.#bytes, this.detail, this.#failedWith));
  }

  describePage(): OutgoingPage {
    const { page, key, settings } = this.outcome;
    return { policy: page.policy, key, settings, tags: page.tags };
  }

  #finish(outlet: Outlet, status: number, body: Buffer, message = ''): void {
    RequestState.find(this.res)?.holes?.filler?.letThrough();
    const sendsBody = hasBody(status) && this.req.method !== 'HEAD';
    if (hasBody(status)) this.res.setHeader('Content-Length', String(body.length));
    if (sendsBody) this.#bytes = body.length;
    this.res.statusCode = status;
    if (message !== '' || this.res.statusMessage) this.res.statusMessage = message;
    // No `writeHead` first: outer middleware may change the headers along with the body.
    outlet.end(sendsBody ? body : undefined);
  }
}
