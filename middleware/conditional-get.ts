// Middleware that adds ETags and answers conditional requests.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { parseCacheControl } from '../lib/http/cache-control';
import { etagOf, evaluatePreconditions, validatorsOf } from '../lib/http/conditional';
import { dropBodyFields } from '../lib/http/response-headers';
import type { Middleware } from '../lib/http/types';
import { absorbHeaders } from '../lib/internals/hooks';
import { ResponseTap, type TapListener } from '../lib/internals/response-tap';
import { RequestState } from '../lib/pages/response/request-state';

/** Called with the app's head. `whole` gives the body, if that came in one piece. Returns whether to drop the body. */
function answerConditions(req: IncomingMessage, res: ServerResponse, whole?: () => Uint8Array): boolean {
  if (res.statusCode < 200 || res.statusCode >= 300) return false;
  RequestState.find(res)?.responder?.renderedInFull?.();
  const storable = !parseCacheControl(res.getHeader('cache-control')).has('no-store');
  const isWhole = res.statusCode !== 206 && res.statusCode !== 204;
  if (whole && storable && isWhole && !res.hasHeader('etag')) res.setHeader('ETag', etagOf(whole()));

  const validators = validatorsOf({
    etag: res.getHeader('etag'),
    'last-modified': res.getHeader('last-modified'),
  });
  const status = evaluatePreconditions(req.method, req.headers, validators);
  if (status === undefined) return false;
  dropBodyFields(res);
  for (const name of ['content-range', 'transfer-encoding']) res.removeHeader(name);
  if (status === 412) absorbHeaders(res, { 'Content-Length': 0, 'Cache-Control': 'no-store' });
  res.statusCode = status;
  res.statusMessage = '';
  return true;
}

function watch(req: IncomingMessage, res: ServerResponse): void {
  let whole: (() => Uint8Array) | undefined;
  const listener: TapListener = {
    data(chunk, encoding, last) {
      // The empty body of a HEAD says nothing of the page.
      if (!last || (chunk === undefined && req.method === 'HEAD')) return;
      whole = () => (typeof chunk === 'object' ? chunk : Buffer.from(chunk ?? '', encoding));
    },
    head: () => answerConditions(req, res, whole) && tap.end(),
    sent: () => (whole = undefined),
  };
  const tap = new ResponseTap(res, listener, undefined, { holdsHead: true });
}

/**
 * Gives a response that is sent in one piece an ETag, and answers 304 and 412 for any response that has a
 * validator. A stream is not held back, so it gets no ETag.
 */
export function conditionalGet(): Middleware {
  return function conditionalGet(req, res, next) {
    if (req.method === 'GET' || req.method === 'HEAD') watch(req, res);
    next();
  };
}
