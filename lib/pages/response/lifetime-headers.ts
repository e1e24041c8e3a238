// The headers that the cache itself adds. They are set last, on a miss and on a hit alike.
import type { ServerResponse } from 'node:http';
import { memoize } from '../../common/collections';
import { formatCacheControl, parseCacheControl, patchDirectives, secondsOf } from '../../http/cache-control';
import { cookieLines } from '../../http/cookies';
import { fieldText, formatHttpDate } from '../../http/fields';
import { addVary } from '../../http/response-headers';
import { ageOf, type BrowserLifetime, type CachePolicy } from '../model/page';

/** A browser counts `Age` against `max-age`, so a lifetime that starts now has to be added to it. */
export function browserMaxAge({ seconds, limit }: BrowserLifetime, age: number): number {
  return Math.min(age + seconds, limit);
}

export const expiresAfter = (policy: CachePolicy, seconds: number): string =>
  formatHttpDate(policy.born + Math.round(seconds * 1000));

export const madePrivate = memoize((current) =>
  formatCacheControl(
    patchDirectives(parseCacheControl(current), [
      ['private', true],
      ['s-maxage', false],
    ]),
  ),
);

/** Takes `max-age` and the current Cache-Control joined in one string, so that the result can be memoized. */
const withMaxAge = memoize((text) => {
  const space = text.indexOf(' ');
  const directives = patchDirectives(parseCacheControl(text.slice(space + 1)), [
    ['max-age', text.slice(0, space)],
  ]);
  return { header: formatCacheControl(directives), maxAge: secondsOf(directives, 'max-age') ?? 0 };
});

/** A lifetime of zero only restricts, and without it a browser may guess one (RFC 9111 §4.2.2). */
export const onlyIfZero = (browser: BrowserLifetime | undefined): BrowserLifetime | undefined =>
  browser?.limit === 0 ? browser : undefined;

/** Outer middleware may restrict this one response in a way that it did not restrict the stored one. */
function takesLifetime(res: ServerResponse, cacheControl: string, policy: CachePolicy): boolean {
  const isZero = onlyIfZero(policy.browser) !== undefined;
  if (!isZero && cookieLines((name) => res.getHeader(name)).length > 0) return false;
  if (cacheControl === '') return true;
  const directives = parseCacheControl(cacheControl);
  if (directives.has('no-store') || directives.has('no-cache')) return false;
  return isZero || policy.isPersonal || !directives.has('private');
}

export function addLifetimeHeaders(res: ServerResponse, policy: CachePolicy, now: number): void {
  addVary(res, policy.addedVary);
  let cacheControl = fieldText(res.getHeader('cache-control')) ?? '';
  const isPrivate = policy.isPersonal || policy.isPrivate === true;
  // Keep the app's own value, so that `takesLifetime` can tell the app's `private` from the one added here.
  const given = cacheControl;
  if (isPrivate) res.setHeader('Cache-Control', (cacheControl = madePrivate(cacheControl)));
  if (!policy.browser || !takesLifetime(res, given, policy)) return;

  const seconds = browserMaxAge(policy.browser, ageOf(policy, now));
  const { header, maxAge } = withMaxAge(`${Math.floor(seconds)} ${cacheControl}`);
  res.setHeader('Cache-Control', header);
  res.setHeader('Expires', expiresAfter(policy, maxAge < Math.floor(seconds) ? maxAge : seconds));
}
