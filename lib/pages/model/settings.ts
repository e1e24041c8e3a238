// Checks the page cache's options, and fills in their defaults.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { CacheCore } from '../../cache/core/core';
import { toTags } from '../../cache/expiry/names';
import { coreResolver } from '../../cache/registry';
import { ignoreRejection } from '../../common/async';
import {
  checkBoolean,
  checkFunction,
  checkOptions,
  checkString,
  checkStrings,
  duration,
  invalid,
  isObject,
  isThenable,
  readOptions,
  toBytes,
  toDelay,
  toSeconds,
} from '../../common/errors';
import { isAnalyticsCookie, isInfrastructureCookie } from '../../http/cookies';
import { isToken, nameMatcher } from '../../http/fields';
import { perRequestMatcher } from '../../http/per-request';
import { filterQuery, trackingParameters } from '../../http/url';
import type { PageOptions } from './options';

type FromRequest = (req: IncomingMessage) => unknown;
type Timeout = (req: IncomingMessage, res: ServerResponse, now: number) => number;

export const DEFAULT_TIMEOUT = 600;

const CREDENTIAL_HEADERS = [
  'authorization',
  'proxy-authorization',
  'x-api-key',
  'x-auth-token',
  'x-access-token',
];

/** These statuses answer one request's range or precondition, so they are never stored as the page. */
export const PARTIAL_STATUSES = [206, 304, 412, 416];

function statusesOf(value: unknown, what: string): readonly number[] | 'any' {
  const isStatus = (status: number): boolean =>
    Number.isInteger(status) && status >= 200 && status <= 599 && !PARTIAL_STATUSES.includes(status);
  if (value === 'any') return value;
  if (Array.isArray(value) && value.length > 0 && value.every(isStatus)) return [...(value as number[])];
  throw invalid(
    what,
    `"any" or a list of statuses from 200 to 599 but for ${PARTIAL_STATUSES.join(', ')}`,
    value,
  );
}

function headerNames(value: unknown, what: string): string[] {
  if (!Array.isArray(value) || !value.every(isToken)) throw invalid(what, 'a list of header names', value);
  return value.map((name) => name.toLowerCase());
}

/** Returns a function that removes the query parameters that are not part of the key. */
function urlFilter(query: unknown, what: string): ((url: string) => string) | undefined {
  if (query === 'bypass') return undefined;
  const [kind, ...others] = isObject(query) ? Object.keys(query) : [];
  if (!isObject(query) || (kind !== 'ignore' && kind !== 'only') || others.length > 0) {
    throw invalid(what, '"bypass", { ignore: [names] } or { only: [names] }', query);
  }
  const matches = nameMatcher(checkStrings(query[kind], `${what}.${kind}`));
  return (url) => filterQuery(url, (names) => names.some(matches) === (kind === 'only'));
}

export interface CookieRules {
  mode: 'bypass' | 'vary' | 'ignore' | 'listed';
  /** What a cookie of this name does when the mode is `bypass` or `listed`. */
  roleOf(name: string): 'keyed' | 'ignored' | 'identifying';
  /** Whether some cookies join the key. */
  varies: boolean;
}

function cookieRules(cookies: unknown, what: string): CookieRules {
  const listed = isObject(cookies) ? cookies : undefined;
  if (!listed && cookies !== 'bypass' && cookies !== 'vary' && cookies !== 'ignore') {
    throw invalid(what, '"bypass", "vary", "ignore" or { vary: [names], ignore: [names] }', cookies);
  }
  checkOptions(listed, ['vary', 'ignore'], what);
  const keyed = checkStrings(listed?.vary ?? [], `${what}.vary`);
  const isKeyed = nameMatcher(keyed);
  const isIgnored = nameMatcher(checkStrings(listed?.ignore ?? [], `${what}.ignore`));
  const isHarmless = (name: string): boolean =>
    isIgnored(name) || isAnalyticsCookie(name) || isInfrastructureCookie(name);
  return {
    mode: listed ? 'listed' : (cookies as CookieRules['mode']),
    roleOf: (name) => (isKeyed(name) ? 'keyed' : isHarmless(name) ? 'ignored' : 'identifying'),
    varies: cookies === 'vary' || keyed.length > 0,
  };
}

/**
 * Wraps a callback to reject promises. They are truthy and all look alike, so an async callback would
 * silently decide wrongly.
 */
function callback(run: FromRequest, what: string): FromRequest {
  checkFunction(run, what);
  return (req) => {
    const result = ignoreRejection(run(req));
    if (!isThenable(result)) return result;
    throw new TypeError(`${what} must not be async; load what it needs in middleware`);
  };
}

function tagsOf(tags: PageOptions['tags'], what: string): (req: IncomingMessage) => string[] {
  if (typeof tags === 'function') return (req) => toTags(ignoreRejection(tags(req)) ?? [], `${what}()`);
  const fixed = toTags(tags, what);
  return () => fixed;
}

function timeoutOf(timeout: PageOptions['timeout'], what: string): Timeout {
  if (typeof timeout === 'function')
    return (req, res, now) => toSeconds(ignoreRejection(timeout(req, res)), `${what}()`, now);
  const fixed = duration(timeout, what);
  return (_req, _res, now) => fixed(now);
}

const INPUT_NAME = /^(header|cookie|session|locals|res|req|query|context):\S(.*\S)?$/;
const HOLE_NAME = /^[\w$.-]+$/;

/** `isIgnored` is absent if nothing is ignored. */
function autoVaryOf(value: unknown, what: string): { isIgnored?: (input: string) => boolean } | undefined {
  if (value === false) return undefined;
  if (value !== true && !isObject(value)) throw invalid(what, 'true, false or { ignore: [inputs] }', value);
  const options = value === true ? {} : value;
  checkOptions(options, ['ignore'], what);
  const patterns = checkStrings(options.ignore ?? [], `${what}.ignore`).flatMap((name) => {
    if (!INPUT_NAME.test(name)) {
      const kinds = 'header:, cookie:, session:, locals:, res:, req:, query: or context:';
      throw invalid(`${what}.ignore: a name`, `${kinds} and then a name, as in "locals:user"`, name);
    }
    // Headers are named in lower case.
    return /^(header|res):/.test(name) ? [name, name.toLowerCase()] : name;
  });
  return { isIgnored: patterns.length > 0 ? nameMatcher(patterns) : undefined };
}

export interface HoleDefinition {
  fill: (req: unknown, res: unknown, ...args: unknown[]) => unknown;
  isHtml: boolean;
}

function holesOf(value: unknown, what: string): Map<string, HoleDefinition> {
  if (!isObject(value)) throw invalid(what, 'an object of functions by name', value);
  const holes = Object.entries(value).map(([name, given]): [string, HoleDefinition] => {
    if (!HOLE_NAME.test(name))
      throw invalid(`${what}: a name`, 'made of letters, digits, "_", "$", "." and "-"', name);
    const isHtml = isObject(given) && Object.keys(given).join() === 'html';
    const fill = isHtml ? given.html : given;
    if (typeof fill !== 'function')
      throw invalid(`${what}.${name}`, 'a function, or { html: function }', given);
    return [name, { fill: fill as HoleDefinition['fill'], isHtml }];
  });
  return new Map(holes);
}

function shareOf(value: unknown, what: string): number {
  if (typeof value === 'number' && value >= 0 && value <= 1) return value;
  throw invalid(what, 'a number from 0 to 1', value);
}

function compressOf(value: boolean | 'auto', what: string): typeof value {
  if (typeof value === 'boolean' || value === 'auto') return value;
  throw invalid(what, 'true, false or "auto"', value);
}

function expireOnWriteOf(value: NonNullable<PageOptions['expireOnWrite']>, what: string): typeof value {
  if (typeof value === 'boolean' || typeof value === 'function') return value;
  throw invalid(what, 'true, false or a function that gives paths', value);
}

/** The cache of these settings. There is none if its alias is unknown, or `configureCaches` has removed it since. */
export function coreIfAny(settings: PageSettings | undefined): CacheCore | undefined {
  try {
    return settings?.core();
  } catch {
    return undefined;
  }
}

export type PageSettings = ReturnType<typeof resolveOptions>;

/** Checks the options once, and turns them into what the engine works with. */
export function resolveOptions(given: unknown, scope: 'site' | 'route', caller: string) {
  const options = (given ?? {}) as PageOptions;
  const needsApp = [options.key, options.skip, options.user, options.refresh].some(Boolean);
  return readOptions(given as PageOptions, caller, (read) => ({
    scope,
    caller,
    options,
    timeout: read('timeout', timeoutOf, DEFAULT_TIMEOUT),
    maxTimeout: read('maxTimeout', duration, null),
    browserTimeout: read('browserTimeout', duration),
    cdnTimeout: read('cdnTimeout', duration),
    staleWhileRevalidate: read('staleWhileRevalidate', duration, 0),
    staleIfError: read('staleIfError', duration, 0),
    maxWait: read('maxWait', toDelay, 5),
    core: read('cache', coreResolver, 'default'),
    keyPrefix: read('keyPrefix', checkString, ''),
    statuses: read('statuses', statusesOf, [200]),
    key: read('key', callback),
    user: read('user', callback),
    skip: read('skip', callback),
    refresh: read('refresh', callback),
    tags: read('tags', tagsOf, []),
    filterUrl: read('query', urlFilter, options.autoVary ? { ignore: trackingParameters } : undefined),
    listsKeptParameters: isObject(options.query) && 'only' in options.query,
    cookies: read('cookies', cookieRules, 'bypass'),
    credentialHeaders: [...CREDENTIAL_HEADERS, ...read('credentialHeaders', headerNames, [])],
    targetedHeaders: read('targetedHeaders', headerNames, []),
    anonymousOnly: read('anonymousOnly', checkBoolean, false),
    honorRequestDirectives: read('honorRequestDirectives', checkBoolean, false),
    frontDoor: read('frontDoor', checkBoolean, false) && !needsApp,
    isPerRequest: read('perRequestHeaders', perRequestMatcher, []),
    expireOnWrite: read('expireOnWrite', expireOnWriteOf, scope === 'site'),
    holes: read('holes', holesOf),
    compress: read('compress', compressOf, 'auto'),
    maxBodySize: read('maxBodySize', toBytes, '8mb'),
    autoVary: read('autoVary', autoVaryOf),
    verify: read('verify', shareOf, 0),
    /** Whether a visitor may get a response that was not rendered for them, from this cache or a CDN. */
    mayReuse: options.verify !== 1,
  }));
}
