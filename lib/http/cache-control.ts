// Cache-Control, and the lifetimes and ages that follow from it.
import { parseDictionary } from 'structured-headers';
import { invalid, isObject, toSeconds, type Duration } from '../common/errors';
import { memoize } from '../common/state';
import { fieldText, isToken, parseHttpDate, splitList, type Fields, type FieldValue } from './fields';

/** Directives by lower-case name; `true` for one without a value. */
export type Directives = ReadonlyMap<string, string | true>;
/** Changes to directives; `false` removes one. */
export type DirectivePatch = readonly (readonly [string, string | boolean])[];

/** RFC 9111 §1.2.2: any larger number of seconds counts as this one. */
const MAX_SECONDS = 2 ** 31;

/** The directives whose value is a number of seconds. */
const TIMED = new Set(['max-age', 's-maxage', 'stale-while-revalidate', 'stale-if-error']);

/** RFC 9111 §1.2.2: digits and nothing else. */
export function deltaSeconds(text: string | true | undefined): number | undefined {
  return typeof text === 'string' && /^\d+$/.test(text) ? Math.min(Number(text), MAX_SECONDS) : undefined;
}

/** A directive's seconds. A malformed value counts as 0, as RFC 9111 §4.2.1 encourages. */
export function secondsOf(directives: Directives, name: string): number | undefined {
  return directives.has(name) ? (deltaSeconds(directives.get(name)) ?? 0) : undefined;
}

function unquote(text: string): string {
  const quoted = text.length >= 2 && text.startsWith('"') && text.endsWith('"');
  return quoted ? text.slice(1, -1).replace(/\\(.)/gs, '$1') : text;
}

const parse = memoize((text): Directives => {
  const directives = new Map<string, string | true>();
  // A semicolon is a common slip for a comma, and must not hide a `private`.
  for (const member of splitList(text, ',;')) {
    const equals = member.indexOf('=');
    const name = (equals === -1 ? member : member.slice(0, equals)).trim().toLowerCase();
    const value = equals === -1 ? true : unquote(member.slice(equals + 1));
    const earlier = secondsOf(directives, name);
    const smaller = TIMED.has(name) && (deltaSeconds(value) ?? 0) < (earlier ?? 0);
    if (isToken(name) && (earlier === undefined || smaller)) directives.set(name, value);
  }
  return directives;
});

/** Reads Cache-Control (RFC 9111 §5.2). Never throws. Of two lifetimes with one name, the smaller counts. */
export function parseCacheControl(value: FieldValue): Directives {
  return parse(fieldText(value) ?? '');
}

/** Reads a field such as CDN-Cache-Control. An empty or malformed one is absent (RFC 9213 §2.2). */
export function parseTargeted(value: FieldValue): Directives | undefined {
  let members;
  try {
    members = parseDictionary(fieldText(value) ?? '');
  } catch {
    return undefined;
  }
  const directives = new Map<string, string | true>();
  for (const [name, [item]] of members) {
    if (!TIMED.has(name)) {
      if (item !== false) directives.set(name, true);
    } else if (typeof item === 'number' && Number.isInteger(item)) {
      directives.set(name, String(item));
    }
  }
  return members.size > 0 ? directives : undefined;
}

/** Cache-Control directives. `maxAge`, `max_age` and `'max-age'` are the same, and `false` removes one. */
export interface CacheControlDirectives {
  maxAge?: Duration | false;
  sMaxage?: Duration | false;
  staleWhileRevalidate?: Duration | false;
  staleIfError?: Duration | false;
  public?: boolean;
  private?: boolean | string;
  noCache?: boolean | string;
  noStore?: boolean;
  noTransform?: boolean;
  mustRevalidate?: boolean;
  proxyRevalidate?: boolean;
  immutable?: boolean;
  [directive: string]: Duration | boolean | undefined;
}

/** What "until deleted" becomes in a header, which has no way to say it. */
export const YEAR = 365 * 86_400;

export const headerSeconds = (seconds: number): number =>
  seconds === Infinity ? YEAR : Math.min(seconds, MAX_SECONDS);

function directiveName(key: string): string {
  const name = key
    .replace(/([a-z])([A-Z])/g, '$1-$2')
    .replaceAll('_', '-')
    .toLowerCase();
  return name === 's-max-age' ? 's-maxage' : name;
}

function directiveValue(name: string, value: unknown, what: string): string | boolean {
  if (value === false) return false;
  if (TIMED.has(name)) return String(Math.floor(headerSeconds(toSeconds(value, what))));
  if (value === true) return true;
  if (typeof value === 'number' && Number.isFinite(value)) return String(value);
  if (typeof value === 'string' && /^[\t\x20-\x7e]*$/.test(value)) return value;
  throw invalid(what, 'true, false, a number or printable ASCII text', value);
}

export function toDirectivePatch(directives: unknown, caller: string): DirectivePatch {
  if (!isObject(directives)) {
    throw invalid(`${caller}: directives`, 'an object such as { maxAge: 60 }', directives);
  }
  const patch = new Map<string, string | boolean>();
  for (const [key, value] of Object.entries(directives)) {
    if (!isToken(key)) throw invalid(`${caller}: a directive's name`, 'an HTTP token', key);
    const name = directiveName(key);
    if (value !== undefined) patch.set(name, directiveValue(name, value, `${caller}: ${key}`));
  }
  if (patch.get('public') && patch.get('private')) {
    throw new TypeError(`${caller}: a response cannot be both public and private`);
  }
  return [...patch];
}

/** The part of a patch that lets no cache keep the response longer, or for more people, than it may already. */
export function restrictionsIn(patch: DirectivePatch, header: FieldValue): DirectivePatch {
  const current = parseCacheControl(header);
  return patch.filter(([name, value]) => {
    const permits = TIMED.has(name) || name === 'public' || name === 'immutable';
    if (value === false) return permits;
    return !permits || (TIMED.has(name) && Number(value) <= (secondsOf(current, name) ?? 0));
  });
}

/** Applies a patch. The smaller `max-age` wins, and `public` and `private` replace each other. */
export function patchDirectives(current: Directives, patch: DirectivePatch): Directives {
  const directives = new Map(current);
  for (const [name, value] of patch) {
    if (value === false) {
      directives.delete(name);
      continue;
    }
    if (name === 'public') directives.delete('private');
    if (name === 'private') directives.delete('public');
    const earlier = name === 'max-age' ? secondsOf(directives, name) : undefined;
    directives.set(name, earlier === undefined ? value : String(Math.min(earlier, Number(value))));
  }
  return directives;
}

export function formatCacheControl(directives: Directives): string {
  return Array.from(directives, ([name, value]) => {
    if (value === true) return name;
    // §5.2.2.4 and §5.2.2.7: lists of field names are always quoted.
    const bare = isToken(value) && name !== 'private' && name !== 'no-cache';
    return bare ? `${name}=${value}` : `${name}="${value.replace(/["\\]/g, '\\$&')}"`;
  }).join(', ');
}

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

/** What a request asks of a cache (RFC 9111 §5.2.1). Older clients say `no-cache` with Pragma (§5.4). */
export function requestDirectivesOf({ 'cache-control': header, pragma }: Fields): Directives {
  return parseCacheControl(header ?? (parseCacheControl(pragma).has('no-cache') ? 'no-cache' : ''));
}
