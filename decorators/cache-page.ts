// The page cache for one route.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { invalid, isObject, type Duration } from '../lib/common/errors';
import type { AppReq, AppRes } from '../lib/http/types';
import { shortLived } from '../lib/internals/v8';
import { CacheRequest } from '../lib/pages/engine';
import { expireOnSuccess } from '../lib/pages/expire-on-write';
import type { PageOptions } from '../lib/pages/model/options';
import { resolveOptions } from '../lib/pages/model/settings';
import { handlerOrTimeout } from './handler-or-timeout';
import { createWrapper, type AnyHandler, type Handler, type Wrapper } from './wrapper';

/** Options whose functions get the handler's own request and response. */
type OptionsFor<H extends Handler> = PageOptions<Parameters<H>[0], Parameters<H>[1]>;

export function pageWrapper(second: unknown, third: unknown): Wrapper {
  const [timeout, options = {}] =
    isObject(second) && third === undefined ? [undefined, second] : [second, third];
  if (!isObject(options)) throw invalid('cachePage: options', 'an object', options);
  if (timeout !== undefined && options.timeout !== undefined) {
    throw new TypeError('cachePage: timeout is given twice, as an argument and as an option');
  }
  const settings = resolveOptions(
    timeout === undefined ? options : { ...options, timeout },
    'route',
    'cachePage',
  );
  return createWrapper('cachePage', (req, res, wrapperCall) => {
    // The error may be an access check's refusal, which the stored page must not replace.
    if (wrapperCall.handlesError) return wrapperCall.proceed();
    expireOnSuccess(req, res, settings);
    const request = new CacheRequest(req, res, settings, wrapperCall);
    wrapperCall.onLeave = shortLived((failed) => request.leave(failed));
    return request.start();
  });
}

/**
 * Caches one route's pages for `timeout`, by default 600 seconds. A hit skips the handler, so every access check
 * must come before it.
 */
export function cachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(timeout?: Duration, options?: PageOptions<AppReq<Req>, AppRes<Res>>): Wrapper<Req, Res>;
/** Caches one route's pages, with the timeout among the options. */
export function cachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options: PageOptions<AppReq<Req>, AppRes<Res>>): Wrapper<Req, Res>;
/** Wraps a handler at once. For a timeout that is a function, write `cachePage({ timeout })`. */
export function cachePage<H extends Handler>(
  handler: H,
  timeout?: Duration | OptionsFor<H>,
  options?: OptionsFor<H>,
): H;
export function cachePage(first?: unknown, second?: unknown, third?: unknown): unknown {
  if (typeof third === 'function') {
    throw new TypeError('cachePage makes the middleware, so call it: app.get(path, cachePage(60), handler)');
  }
  if (typeof first !== 'function') return pageWrapper(first, second);
  if (third !== undefined || (second !== undefined && !isObject(second))) {
    return pageWrapper(second, third)(first as Handler);
  }
  const make = (timeout?: AnyHandler): AnyHandler => pageWrapper(timeout, second ?? {}) as AnyHandler;
  return handlerOrTimeout(first as AnyHandler, make, second?.timeout !== undefined);
}
