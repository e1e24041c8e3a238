// Reads and changes a response's caching headers, and tells the directives that the app chose from a library's defaults.
import type { ServerResponse } from 'node:http';
import { invalid, toSeconds, type Duration } from '../common/errors';
import { getOrInsert, processWide } from '../common/state';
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
import { BODY_FIELDS, fieldText, formatHttpDate, isToken } from './fields';
import { mergeVary } from './vary';

/** Who wrote a response's Cache-Control, as far as that is known. */
export interface DirectiveSource {
  /** The app gave `public` or `s-maxage` through one of our wrappers or helpers. */
  public?: boolean;
  's-maxage'?: boolean;
  /** The header as `send` wrote it, with the changes that our helpers have made since. */
  bySend?: string | undefined;
}

const authorships = processWide('authorships', () => new WeakMap<ServerResponse, DirectiveSource>());

export const SEND_FORMAT = /^public, max-age=\d+(, immutable)?$/;

const cacheControlOf = (res: ServerResponse): string => fieldText(res.getHeader('cache-control')) ?? '';

const authorshipOf = (res: ServerResponse): DirectiveSource => getOrInsert(authorships, res, () => ({}));

/** Call it before a helper changes Cache-Control to `text`. */
function notePatch(res: ServerResponse, patch: DirectivePatch, text: string): void {
  noteProxiedFile(res);
  const known = authorshipOf(res);
  if (known.bySend === cacheControlOf(res)) known.bySend = text;
  for (const [name, value] of patch)
    if (name === 'public' || name === 's-maxage') known[name] = value !== false;
}

/** Whether a stream comes from `send` (`sendFile`, `download` or `static`), which always sets `start` and `end`. */
export function isSentFile(source: unknown): boolean {
  const { path, start, end } = source as { path?: unknown; start?: unknown; end?: unknown };
  return path !== undefined && Number.isFinite(start) && Number.isFinite(end);
}

/** `send` writes Cache-Control after Accept-Ranges, and only if there is none. The app's own comes before both. */
export function noteSentFile(res: ServerResponse): void {
  const names = res.getHeaderNames();
  const isOwn = names.indexOf('cache-control') < names.indexOf('accept-ranges');
  if (!isOwn && SEND_FORMAT.test(cacheControlOf(res))) authorshipOf(res).bySend = cacheControlOf(res);
}

/** Recognizes a proxied response from `send` by its ETag, which is made of the file's size and modification time. */
function noteProxiedFile(res: ServerResponse): void {
  const etag = res.getHeader('etag');
  const isSends = typeof etag === 'string' && /^W\/"[\da-f]+-[\da-f]+"$/.test(etag);
  if (isSends && res.hasHeader('accept-ranges') && !authorships.get(res)?.bySend) noteSentFile(res);
}

/** Which of the directives that allow sharing would come from the app itself, and not from a library. */
export interface Consent {
  public: boolean;
  sMaxage: boolean;
}

/** Frameworks send `s-maxage` even on pages behind their own access checks, so it counts only from our helpers. */
export function consentOf(res: ServerResponse): Consent {
  noteProxiedFile(res);
  const known = authorships.get(res);
  const isSends = known?.bySend !== undefined && cacheControlOf(res).includes(known.bySend);
  return { public: !isSends || known.public === true, sMaxage: known?.['s-maxage'] === true };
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
