// Tells a CDN whether it may keep a response, for how long, and under which labels it will be purged.
import type { ServerResponse } from 'node:http';
import { purgeInBackground } from '../../cache/core/core';
import { pageName } from '../../cache/expiry/names';
import type { TagScope } from '../../cache/expiry/tag-scope';
import type { Cdn } from '../../cdn/cdn';
import type { MaybePromise } from '../../common/async';
import { instructionsOf, parseCacheControl, YEAR } from '../../http/cache-control';
import { fieldText, splitList, type Fields, type FieldValue } from '../../http/fields';
import { hasOwnData } from '../../http/per-request';
import { pathOf } from '../../http/url';
import { parseVary } from '../../http/vary';
import { namesOf, type PageKey } from '../model/key';
import { ageOf, type CachePolicy } from '../model/page';
import { urlOf } from '../model/request';
import { coreIfAny, type PageSettings } from '../model/settings';
import { isKnown } from '../model/visitor';
import { madePrivate } from './headers';

// In the headers that give a CDN its lifetime, the app's other directives, such as `content="ESI/1.0"`,
// stay as they are written. Ours go first, where varnish.vcl looks for them.
const NO_STORE = ['no-store', 'max-age=0'];
const NOT_STALE = ['stale-while-revalidate=0', 'stale-if-error=0'];
const ON_KEEPING = /^(max-age|s-maxage|stale-|no-store|no-cache|private|public|immutable)/i;

/** Our own header for each of these CDNs, and those of the app's that it reads as well. */
function lifetimeHeaders(cdn: Cdn, final: Fields, dialects = cdn.dialects): string[] {
  const isOurs = (name: string): boolean =>
    cdn.dialects.some(({ lifetimeHeader }) => lifetimeHeader.toLowerCase() === name);
  const names = dialects.flatMap(({ lifetimeHeader, alsoReads }) => [
    lifetimeHeader,
    ...(alsoReads ? Object.keys(final).filter((name) => alsoReads.test(name) && !isOurs(name)) : []),
  ]);
  return [...new Set(names)];
}

/** The seconds that such a header states, if it states any. */
function lifetimeIn(value: FieldValue): number | undefined {
  const directives = parseCacheControl(value);
  if (['no-store', 'no-cache', 'private'].some((name) => directives.has(name))) return 0;
  const seconds = directives.get('s-maxage') ?? directives.get('max-age');
  // Surrogate-Control may add a grace period, as in `max-age=30+60`.
  return seconds === undefined ? undefined : Math.max(0, parseInt(String(seconds)) || 0);
}

/** Gives a header's value this lifetime, in place of one that an earlier call gave it. */
function withLifetime(value: FieldValue, seconds: number): string {
  const others = fieldText(value)?.replace(/^max-age=\d+(, )?/, '');
  return `max-age=${Math.floor(seconds)}${others ? `, ${others}` : ''}`;
}

/** Says in these headers that the response may not be kept. */
function forbid(res: ServerResponse, cdn: Cdn, names: readonly string[]): void {
  for (const name of names) {
    const needsPrivate = cdn.dialects.some((each) => each.needsPrivate && each.lifetimeHeader === name);
    // The other headers are about keeping only, and one malformed directive would void ours (RFC 9213 §2.2).
    const given = name.toLowerCase() === 'surrogate-control' ? fieldText(res.getHeader(name)) : undefined;
    const others = splitList(given ?? '').filter((each) => !ON_KEEPING.test(each));
    res.setHeader(name, [...NO_STORE, ...(needsPrivate ? NOT_STALE : []), ...others].join(', '));
    if (needsPrivate)
      res.setHeader('Cache-Control', madePrivate(fieldText(res.getHeader('cache-control')) ?? ''));
  }
}

/** What is known about a response's page when its headers are sent. */
export interface OutgoingPage {
  policy: CachePolicy;
  key: PageKey;
  settings: PageSettings;
  /** Absent if they are not all known, as while the body is still being written. */
  tags: readonly string[] | undefined;
}

/** What the cache's layers know about a response. */
interface Layers {
  tags: TagScope;
  site: PageSettings | undefined;
  settings: PageSettings | undefined;
  responder: { outcome: MaybePromise<unknown>; describePage?(): OutgoingPage | undefined } | undefined;
}

/** What a CDN was told, for the front door, which sends one head many times. */
export interface CdnHead {
  /** Whether the same headers are valid for later responses with this page. */
  isRepeatable: boolean;
  /** Cache-Control as it was before it was made `private` for a CDN's sake. */
  cacheControl?: FieldValue;
  /** The lower-case names of the headers that hold our lifetime, and what becomes of a value at some age. */
  lifetime?: { headers: readonly string[]; at(age: number, value?: FieldValue): string };
}

// For all label headers together, at 17 bytes a label. By default nginx takes 4 KiB of headers.
const MAX_LABELS = 120;

/** Whether the response may be meant for one visitor, whatever the page's policy is. */
function isPersonal(final: Fields, settings: PageSettings): boolean {
  const directives = parseCacheControl(final['cache-control']);
  return (
    directives.has('private') ||
    directives.has('no-store') ||
    hasOwnData(final) ||
    parseVary(final.vary)[0] === '*' ||
    settings.key !== undefined
  );
}

/** The seconds for which a CDN may keep a response that is this old. */
type Lifetime = (age: number) => number;

/** Absent if no CDN may keep the page. */
function lifetimeOfPage(
  { policy, settings }: OutgoingPage,
  final: Fields,
  now: number,
): Lifetime | undefined {
  const named = parseVary(final.vary);
  // Vary has to list everything that selects the page. It never lists an input such as `session:user`.
  const isChosenByVary = policy.vary.every((input) => named.includes(input.replace(/^header:/, '')));
  const own = (policy.freshUntil - policy.born) / 1000;
  const asked = settings.cdnTimeout?.(now) ?? own;
  if (policy.isPersonal || !isChosenByVary || asked < 1 || !settings.mayReuse) return undefined;
  // A CDN counts `Age` against the lifetime, so a `cdnTimeout` below the page's own is added to the age.
  return (age) => Math.min(age + asked, Math.max(asked, own), age + YEAR);
}

/** The page's names, unless this response with it is out of date, or its tags are unknown. */
function currentNames(
  res: ServerResponse,
  page: OutgoingPage,
  tick: number,
  now: number,
): string[] | undefined {
  const { policy, key, tags } = page;
  if (!tags || now >= policy.freshUntil || res.statusCode === 412 || res.statusCode === 416) return undefined;
  const names = namesOf(key.url, tags);
  // If the page was expired during this request, the purge may be over, and the CDN would keep the old page.
  return key.core.clock.lastExpiry(names) <= tick ? names : undefined;
}

/** Labels the response. The app's own labels stay, and `final` holds the headers as the app left them. */
function addLabels(res: ServerResponse, final: Fields, cdn: Cdn, names: readonly string[]): void {
  const distinct = [...new Set(names)];
  const headers = new Set(cdn.dialects.map(({ labelHeader }) => labelHeader)).size;
  const labels =
    distinct.length * headers > MAX_LABELS ? [cdn.catchAll] : distinct.map((name) => cdn.labelOf(name));
  for (const dialect of cdn.dialects) {
    const own = fieldText(final[dialect.labelHeader.toLowerCase()]);
    const value =
      dialect.formatLabels(labels, own) ??
      dialect.formatLabels([cdn.catchAll], own) ??
      dialect.formatLabels([cdn.catchAll], undefined);
    res.setHeader(dialect.labelHeader, value as string);
  }
}

/** The headers that must forbid a shared response, if `usual` is the lifetime of those that state none. */
function refusing(cdn: Cdn, final: Fields, usual: number): string[] {
  const named = parseVary(final.vary);
  // These CDNs would send one variant of the response to everyone.
  const ignoringVary = cdn.dialects.filter(
    ({ varies }) => varies && named.some((name) => !varies.includes(name)),
  );
  const unsafe = lifetimeHeaders(cdn, final, ignoringVary);
  return lifetimeHeaders(cdn, final).filter(
    (name) => unsafe.includes(name) || (lifetimeIn(final[name.toLowerCase()]) ?? usual) < 1,
  );
}

/** Purges the page if saving it reveals that another process expired it during the render. */
function purgeIfOvertaken(outcome: MaybePromise<unknown>, { core, url }: PageKey): void {
  if (!(outcome instanceof Promise)) return;
  void outcome.then((result) => result === 'expired' && purgeInBackground([core], [pageName(pathOf(url))]));
}

/** Call this when the headers are final, after the responder's `finalizeHeaders`. */
export function addCdnHeaders(res: ServerResponse, layers: Layers): CdnHead | undefined {
  if (res.req.method !== 'GET' && res.req.method !== 'HEAD') return undefined;
  const page = layers.responder?.describePage?.();
  const settings = page?.settings ?? layers.settings ?? layers.site;
  // This may be the very response that says that the alias is unknown.
  const cdn = (page?.key.core ?? coreIfAny(settings))?.cdn;
  if (!settings || !cdn) return undefined;

  const final = res.getHeaders();
  const now = Date.now();
  const headers = lifetimeHeaders(cdn, final);
  const cacheControl = final['cache-control'] ?? '';
  const outcome = layers.responder?.outcome;
  // A response that the cache does not keep, such as a static file, has only the lifetime that the app gave it.
  const { directives, lifetime = 0 } = instructionsOf(final, [], now);
  const lifetimeAt = page ? lifetimeOfPage(page, final, now) : () => lifetime;
  const isPublic = page ? page.policy.isPublic : outcome === 'no-lookup' && directives.has('public');
  const isShared = lifetimeAt && !isPersonal(final, settings) && (isPublic || !isKnown(res.req, settings));
  const names =
    isShared &&
    (page ? currentNames(res, page, layers.tags.tick, now) : namesOf(urlOf(res.req), layers.tags.collect()));
  if (!names) {
    forbid(res, cdn, headers);
    return { isRepeatable: !isShared, cacheControl };
  }

  // Given no lifetime, a CDN would fall back on a default of its own.
  const refused = refusing(cdn, final, directives.has('no-cache') ? 0 : lifetimeAt(0));
  // Labels on the handler's 304 would replace those that the CDN has, and it may have skipped some tags.
  if (page || (res.statusCode !== 304 && refused.length < headers.length)) addLabels(res, final, cdn, names);
  forbid(res, cdn, refused);
  // A CDN that finds a header of its own, even one without a lifetime, may not look at Cache-Control.
  if (!page && !headers.some((name) => res.hasHeader(name))) return undefined;
  // A lifetime that the app has given the CDN itself stays.
  const ours = headers.filter((name) => lifetimeIn(res.getHeader(name)) === undefined);
  const at = (age: number, value?: FieldValue): string => withLifetime(value, lifetimeAt(age));
  for (const name of ours) res.setHeader(name, at(page ? ageOf(page.policy, now) : 0, res.getHeader(name)));
  if (page) purgeIfOvertaken(outcome, page.key);
  return {
    isRepeatable: true,
    cacheControl,
    lifetime: { headers: ours.map((name) => name.toLowerCase()), at },
  };
}
