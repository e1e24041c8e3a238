// Wrappers that set a route's Cache-Control, Vary and tags.
import type { ServerResponse } from 'node:http';
import { toTags } from '../lib/cache/expiry/names';
import { restrictionsIn, toDirectivePatch, type CacheControlDirectives } from '../lib/http/cache-control';
import { addNeverCacheHeaders, addVary, applyDirectives, toHeaderNames } from '../lib/http/response-headers';
import { beforeHead } from '../lib/internals/hooks';
import { shortLived } from '../lib/internals/v8';
import { addCacheTags, RequestState } from '../lib/pages/response/request-state';
import { createWrapper, type Wrapper } from './wrapper';

/** Applies `patch` just before the headers are written, so that it merges with whatever the handler has set. */
function headWrapper(name: string, patch: (res: ServerResponse) => void): Wrapper {
  return createWrapper(name, (_req, res, wrapperCall) => {
    let applies = true;
    wrapperCall.onLeave = shortLived(() => (applies = false));
    beforeHead(res, () => applies && patch(res));
    return wrapperCall.proceed();
  });
}

/** Whether the response is a 5xx or a 429 that the app has not asked to keep. */
function isPassingError(res: ServerResponse): boolean {
  if (res.statusCode < 500 && res.statusCode !== 429) return false;
  const state = RequestState.find(res);
  const statuses = (state?.settings ?? state?.site)?.statuses;
  return !Array.isArray(statuses) || !statuses.includes(res.statusCode);
}

/**
 * Merges directives into a route's Cache-Control: `cacheControl({ public: true, maxAge: 3600 })`. A 5xx or a 429 gets
 * only those that restrict caching, unless `statuses` lists it.
 */
export function cacheControl(directives: CacheControlDirectives): Wrapper {
  toDirectivePatch(directives, 'cacheControl');
  // Read again for each response, because a `Date` is a different number of seconds each time.
  const own = { ...directives };
  return headWrapper('cacheControl', (res) => {
    const patch = toDirectivePatch(own, 'cacheControl');
    applyDirectives(res, isPassingError(res) ? restrictionsIn(patch, res.getHeader('cache-control')) : patch);
  });
}

/** Tells every cache, this one and browsers included, not to keep a route's responses. */
export const neverCache: Wrapper = headWrapper('neverCache', addNeverCacheHeaders);

/** Adds request headers to a route's Vary, so that each of their values has a copy of its own. */
export function varyOnHeaders(...names: (string | readonly string[])[]): Wrapper {
  const list = toHeaderNames(names, 'varyOnHeaders: its arguments').join();
  if (list === '') throw new TypeError('varyOnHeaders: it needs the name of at least one header');
  return headWrapper('varyOnHeaders', (res) => addVary(res, list));
}

/** Adds `Cookie` to a route's Vary, so that each set of cookies has a copy of its own. */
export const varyOnCookie: Wrapper = headWrapper('varyOnCookie', (res) => addVary(res, 'Cookie'));

/** Tags a route's pages, for `expireTags`. */
export function cacheTags(...tags: (string | readonly string[])[]): Wrapper {
  const list = toTags(tags.flat(), 'cacheTags: its arguments');
  return headWrapper('cacheTags', (res) => addCacheTags(res, list));
}
