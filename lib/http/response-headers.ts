// Helpers that read and change a response's caching headers.
import type { ServerResponse } from 'node:http';
import { toSeconds, type Duration } from '../common/checks';
import { invalid } from '../common/errors';
import {
  deltaSeconds,
  formatCacheControl,
  headerSeconds,
  parseCacheControl,
  patchDirectives,
  toDirectivePatch,
  type CacheControlDirectives,
  type DirectivePatch,
} from './cache-control';
import { notePatch } from './consent';
import { BODY_FIELDS, formatHttpDate, isToken } from './fields';
import { mergeVary } from './vary';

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
