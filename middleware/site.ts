// The middleware that caches a whole site.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import type { AppReq, AppRes, Middleware } from '../lib/http/types';
import { hasFinalHead } from '../lib/internals/final-head';
import { CacheRequest } from '../lib/pages/engine';
import { expireOnSuccess, isWrite } from '../lib/pages/expire-on-write';
import type { PageOptions } from '../lib/pages/model/options';
import { resolveOptions, type PageSettings } from '../lib/pages/model/settings';
import { Bypass, RequestState } from '../lib/pages/response/request-state';

/** Without this check, `app.use(updateCache)` would fail on each request with a misleading error about options. */
function siteSettings(options: unknown, caller: string): PageSettings {
  if (typeof (options as Partial<IncomingMessage> | undefined)?.httpVersion === 'string') {
    throw new TypeError(`${caller} makes the middleware, so call it: app.use(${caller}())`);
  }
  return resolveOptions(options, 'site', caller);
}

/**
 * The first half of the site-wide cache. Mount it first, and `fetchFromCache()` after the middleware that
 * must still run on a hit.
 */
export function updateCache<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<AppReq<Req>, AppRes<Res>>): Middleware<Req, Res>;
/** The same with Node's types, which is the form that `Parameters` gives. */
export function updateCache<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<Req, Res>): Middleware<Req, Res>;
export function updateCache(options?: unknown): Middleware {
  const settings = siteSettings(options, 'updateCache');
  return function updateCache(req, res, next) {
    const requestState = RequestState.of(res);
    requestState.site = settings;
    if (!requestState.responder && hasFinalHead(res))
      requestState.setResponder(new Bypass(req, res, isWrite(req) ? 'method' : 'no-lookup'));
    expireOnSuccess(req, res, settings);
    // An error page may have holes, and never come to the look-up.
    if (settings.holes) requestState.useHoles(req, settings);
    // Middleware between the halves may load tagged values for the page.
    return requestState.run(next);
  };
}

/** Returns the name of an option that differs. Functions cannot be compared, so any two count as equal. */
function differingOption(own: object, ahead: object): string | undefined {
  const differs = ([name, value]: [string, unknown]): boolean => {
    const other = (ahead as Record<string, unknown>)[name];
    const bothFunctions = typeof value === 'function' && typeof other === 'function';
    return value !== undefined && !bothFunctions && !isDeepStrictEqual(value, other);
  };
  return Object.entries(own).find(differs)?.[0];
}

/**
 * The second half of the site-wide cache: a hit skips everything after it, so every access check must come
 * before it. It takes its options from the `updateCache` ahead of it.
 */
export function fetchFromCache<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<AppReq<Req>, AppRes<Res>>): Middleware<Req, Res>;
/** The same with Node's types, which is the form that `Parameters` gives. */
export function fetchFromCache<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<Req, Res>): Middleware<Req, Res>;
export function fetchFromCache(options?: unknown): Middleware {
  const own = siteSettings(options, 'fetchFromCache').options;
  let agreed: PageSettings | undefined;
  return function fetchFromCache(req, res, next) {
    const settings = RequestState.find(res)?.site;
    if (!settings) {
      const mend = 'put app.use(updateCache()) before it, or use cacheMiddleware(), which is both halves';
      return next(new Error(`fetchFromCache: no updateCache has run for this request; ${mend}`));
    }
    const differing = settings === agreed ? undefined : differingOption(own, settings.options);
    if (differing) {
      const mend = 'give it to updateCache';
      return next(new Error(`fetchFromCache: ${differing} differs from updateCache's; ${mend}`));
    }
    agreed = settings;
    return new CacheRequest(req, res, settings, { proceed: next, fail: next }).start();
  };
}

/** The site-wide cache in one piece. A hit skips everything after it, so access checks must come before it. */
export function cacheMiddleware<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<AppReq<Req>, AppRes<Res>>): Middleware<Req, Res>;
/** The same with Node's types, which is the form that `Parameters` gives. */
export function cacheMiddleware<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: PageOptions<Req, Res>): Middleware<Req, Res>;
export function cacheMiddleware(options?: unknown): Middleware {
  const settings = siteSettings(options, 'cacheMiddleware');
  return function cacheMiddleware(req, res, next) {
    expireOnSuccess(req, res, settings);
    return new CacheRequest(req, res, settings, { proceed: next, fail: next }).start();
  };
}
