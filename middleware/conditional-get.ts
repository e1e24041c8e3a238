// Middleware that adds ETags and answers conditional requests.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { parseCacheControl } from '../lib/http/cache-control';
import { etagOf, evaluatePreconditions, validatorsOf } from '../lib/http/conditional';
import { dropBodyFields } from '../lib/http/response-headers';
import type { Middleware } from '../lib/http/types';
import { absorbHeaders, type Chunk } from '../lib/internals/hooks';
import { ResponseTap, type TapListener } from '../lib/internals/response-tap';
import { shortLived } from '../lib/internals/v8';
import { RequestState } from '../lib/pages/response/request-state';

class ConditionalResponse implements TapListener {
  readonly #req: IncomingMessage;
  readonly #res: ServerResponse;
  readonly #tap: ResponseTap;
  /** Returns the body. Set only if the body came in one piece with `end`. */
  #whole: (() => Uint8Array) | undefined;

  constructor(req: IncomingMessage, res: ServerResponse) {
    this.#req = req;
    this.#res = res;
    this.#tap = new ResponseTap(res, this, undefined, { holdsHead: true });
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    // The empty body of a HEAD says nothing of the page.
    if (!last || (chunk === undefined && this.#req.method === 'HEAD')) return;
    this.#whole = shortLived(() => (typeof chunk === 'object' ? chunk : Buffer.from(chunk ?? '', encoding)));
  }

  head(): void {
    const res = this.#res;
    if (res.statusCode < 200 || res.statusCode >= 300) return;
    RequestState.find(res)?.responder?.renderedInFull?.();
    const storable = !parseCacheControl(res.getHeader('cache-control')).has('no-store');
    const isWhole = res.statusCode !== 206 && res.statusCode !== 204;
    if (this.#whole && storable && isWhole && !res.hasHeader('etag'))
      res.setHeader('ETag', etagOf(this.#whole()));

    const status = evaluatePreconditions(
      this.#req.method,
      this.#req.headers,
      validatorsOf({ etag: res.getHeader('etag'), 'last-modified': res.getHeader('last-modified') }),
    );
    if (status === undefined) return;
    dropBodyFields(res);
    for (const name of ['content-range', 'transfer-encoding']) res.removeHeader(name);
    if (status === 412) absorbHeaders(res, { 'Content-Length': 0, 'Cache-Control': 'no-store' });
    res.statusCode = status;
    res.statusMessage = '';
    this.#tap.end();
  }

  sent(): void {
    this.#whole = undefined;
  }
}

/**
 * Gives a response that is sent in one piece an ETag, and answers 304 and 412 for any response that has a
 * validator. A stream is not held back, so it gets no ETag.
 */
export function conditionalGet(): Middleware {
  return function conditionalGet(req, res, next) {
    if (req.method === 'GET' || req.method === 'HEAD') new ConditionalResponse(req, res);
    next();
  };
}
