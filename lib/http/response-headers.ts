// Helpers that read and change a response's caching headers.
import type { ServerResponse } from 'node:http';
import { isObject, toSeconds, type Duration } from '../common/checks';
import { invalid } from '../common/errors';
import {
  deltaSeconds,
  formatCacheControl,
  MAX_SECONDS,
  parseCacheControl,
  patchDirectives,
  secondsOf,
  TIMED,
  type DirectivePatch,
} from './cache-control';
import { notePatch } from './consent';
import { BODY_FIELDS, formatHttpDate, isToken } from './fields';
import { mergeVary } from './vary';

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

const headerSeconds = (seconds: number): number =>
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

export function toHeaderNames(names: unknown, what: string): string[] {
  const list: unknown[] = [names]
    .flat(2)
    .flatMap((name) => (typeof name === 'string' ? name.split(',').map((part) => part.trim()) : name));
  if (!list.every(isToken)) throw invalid(what, 'header names', names);
  return list;
}

export function applyDirectives(res: ServerResponse, patch: DirectivePatch): void {
  const text = formatCacheControl(patchDirectives(parseCacheControl(res.getHeader('cache-control')), patch));
  notePatch(res, patch, text);
  if (text === '') res.removeHeader('Cache-Control');
  else res.setHeader('Cache-Control', text);
}

/** The part of a patch that lets no cache keep the response longer, or for more people, than it may already. */
export function restrictionsIn(patch: DirectivePatch, res: ServerResponse): DirectivePatch {
  const current = parseCacheControl(res.getHeader('cache-control'));
  return patch.filter(([name, value]) => {
    const permits = TIMED.has(name) || name === 'public' || name === 'immutable';
    if (value === false) return permits;
    return !permits || (TIMED.has(name) && Number(value) <= (secondsOf(current, name) ?? 0));
  });
}

/** For a 304. */
export function dropBodyFields(res: ServerResponse): void {
  for (const name of BODY_FIELDS) res.removeHeader(name);
}

export function addVary(res: ServerResponse, names: string): void {
  if (names !== '') res.setHeader('Vary', mergeVary(res.getHeader('vary'), names));
}

/**
 * Merges directives into the response's Cache-Control. Of two `max-age` values the smaller wins, and
 * `public` and `private` replace each other.
 */
export function patchCacheControl(res: ServerResponse, directives: CacheControlDirectives): void {
  applyDirectives(res, toDirectivePatch(directives, 'patchCacheControl'));
}

/** Adds names to the response's Vary. Names compare without case, and `*` absorbs the rest. */
export function patchVaryHeaders(res: ServerResponse, names: string | readonly string[]): void {
  addVary(res, toHeaderNames(names, 'patchVaryHeaders: names').join());
}

/** The response's `max-age` in seconds, or `undefined` if it has no valid one. */
export function getMaxAge(res: ServerResponse): number | undefined {
  return deltaSeconds(parseCacheControl(res.getHeader('cache-control')).get('max-age'));
}

/** Gives the response a lifetime: `max-age` unless it has a smaller one, and `Expires` unless it has one. */
export function patchResponseHeaders(res: ServerResponse, timeout: Duration = 600): void {
  const now = Date.now();
  const asked = headerSeconds(toSeconds(timeout, 'patchResponseHeaders: timeout', now));
  const seconds = Math.min(asked, getMaxAge(res) ?? Infinity);
  applyDirectives(res, [['max-age', String(Math.floor(seconds))]]);
  if (!res.hasHeader('expires')) res.setHeader('Expires', formatHttpDate(now + Math.round(seconds * 1000)));
}

/** Tells every cache, browsers included, not to keep the response. */
export function addNeverCacheHeaders(res: ServerResponse): void {
  applyDirectives(res, [
    ['max-age', '0'],
    ['s-maxage', false],
    ['no-cache', true],
    ['no-store', true],
    ['must-revalidate', true],
    ['private', true],
  ]);
  res.setHeader('Expires', formatHttpDate(Date.now()));
}
