// Works out a response's lifetime and age, and reads a request's cache directives.
import { deltaSeconds, parseCacheControl, parseTargeted, secondsOf, type Directives } from './cache-control';
import { parseHttpDate } from './date';
import { fieldText, type Fields } from './fields';

/** What a response tells a cache. */
export interface Instructions {
  directives: Directives;
  /** The lifetime that it states, in seconds. */
  lifetime: number | undefined;
}

/** RFC 9111 §5.3: an Expires that cannot be read lies in the past. */
export function expiresLifetime(fields: Fields, now: number): number | undefined {
  if (fields.expires === undefined) return undefined;
  const expires = parseHttpDate(fields.expires);
  return expires === undefined ? 0 : Math.max(0, (expires - (parseHttpDate(fields.date) ?? now)) / 1000);
}

const sharedMaxAge = (directives: Directives): number | undefined =>
  secondsOf(directives, 's-maxage') ?? secondsOf(directives, 'max-age');

/** RFC 9111 §4.2.1. The first usable targeted field stands in for Cache-Control and Expires (RFC 9213 §2.2). */
export function instructionsOf(fields: Fields, targeted: readonly string[], now: number): Instructions {
  for (const name of targeted) {
    const directives = parseTargeted(fields[name]);
    if (directives) return { directives, lifetime: sharedMaxAge(directives) };
  }
  const directives = parseCacheControl(fields['cache-control']);
  return { directives, lifetime: sharedMaxAge(directives) ?? expiresLifetime(fields, now) };
}

/** How old a response is as it arrives, in seconds (RFC 9111 §4.2.3). `delay` is how long it took to come. */
export function initialAge(fields: Fields, now: number, delay: number): number {
  const date = parseHttpDate(fields.date);
  const apparent = date === undefined ? 0 : Math.max(0, Math.floor((now - date) / 1000));
  // §5.1: of a list the first member counts, and an invalid value is ignored.
  const age = deltaSeconds(fieldText(fields.age)?.split(',', 1)[0]?.trim());
  return age === undefined ? apparent : Math.max(apparent, age + delay);
}

/** What a request asks of a cache (RFC 9111 §5.2.1), in seconds. */
export interface RequestDirectives {
  noCache: boolean;
  noStore: boolean;
  onlyIfCached: boolean;
  maxAge?: number;
  minFresh?: number;
  maxStale?: number;
}

export function requestDirectivesOf(request: Fields): RequestDirectives | undefined {
  // Older clients say it with Pragma (§5.4).
  const header =
    request['cache-control'] ?? (parseCacheControl(request.pragma).has('no-cache') && 'no-cache');
  if (header === false) return undefined;
  const directives = parseCacheControl(header);
  const maxStale = directives.get('max-stale');
  return {
    noCache: directives.has('no-cache'),
    noStore: directives.has('no-store'),
    onlyIfCached: directives.has('only-if-cached'),
    maxAge: deltaSeconds(directives.get('max-age')),
    minFresh: deltaSeconds(directives.get('min-fresh')),
    maxStale: maxStale === true ? Infinity : deltaSeconds(maxStale),
  };
}
