// Checks the page cache's options, and fills in their defaults.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { coreResolver } from '../../cache/registry';
import { toTags } from '../../cache/expiry/tags';
import { ignoreRejection } from '../../common/async';
import {
  checkBoolean,
  checkOptions,
  checkString,
  checkStrings,
  isObject,
  isThenable,
  optionalFunction,
  toBytes,
} from '../../common/checks';
import { toDelay, toSeconds } from '../../common/duration';
import { invalid } from '../../common/errors';
import { isAnalyticsCookie, isInfrastructureCookie } from '../../http/cookies';
import { isToken, nameMatcher } from '../../http/fields';
import { perRequestMatcher } from '../../http/per-request';
import { trackingParameters } from '../../http/tracking';
import { filterQuery } from '../../http/url';
import { autoVaryOf, holesOf, shareOf } from './dynamic-options';
import { PAGE_OPTIONS, type PageOptions } from './options';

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
  if (query === undefined || query === 'bypass') return undefined;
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
  return {
    mode: listed ? 'listed' : (cookies as CookieRules['mode']),
    roleOf: (name) =>
      isKeyed(name)
        ? 'keyed'
        : isIgnored(name) || isAnalyticsCookie(name) || isInfrastructureCookie(name)
          ? 'ignored'
          : 'identifying',
    varies: cookies === 'vary' || keyed.length > 0,
  };
}

/**
 * Wraps a callback to reject promises. They are truthy and all look alike, so an async callback would
 * silently decide wrongly.
 */
function callback(
  given: ((req: IncomingMessage) => unknown) | undefined,
  what: string,
): ((req: IncomingMessage) => unknown) | undefined {
  const run = optionalFunction(given, what);
  if (!run) return undefined;
  return (req) => {
    const result = ignoreRejection(run(req));
    if (isThenable(result))
      throw new TypeError(`${what} must not be async; load what it needs in middleware`);
    return result;
  };
}

function tagsOf(tags: PageOptions['tags'] = [], what: string): (req: IncomingMessage) => string[] {
  if (typeof tags === 'function') return (req) => toTags(ignoreRejection(tags(req)) ?? [], `${what}()`);
  const fixed = toTags(tags, what);
  return () => fixed;
}

/** A `Date` is a different number of seconds at each use. */
function duration(value: unknown, what: string): (now: number) => number {
  const seconds = toSeconds(value, what);
  return typeof value === 'object' ? (now) => toSeconds(value, what, now) : () => seconds;
}

function timeoutOf(
  timeout: PageOptions['timeout'] = DEFAULT_TIMEOUT,
  what: string,
): (req: IncomingMessage, res: ServerResponse, now: number) => number {
  if (typeof timeout === 'function')
    return (req, res, now) => toSeconds(ignoreRejection(timeout(req, res)), `${what}()`, now);
  const fixed = duration(timeout, what);
  return (_req, _res, now) => fixed(now);
}

export type PageSettings = ReturnType<typeof resolveOptions>;

/** Checks the options once, and turns them into what the engine works with. */
export function resolveOptions(given: unknown, scope: 'site' | 'route', caller: string) {
  checkOptions(given, PAGE_OPTIONS, caller);
  const options = (given ?? {}) as PageOptions;
  const what = (name: keyof PageOptions): string => `${caller}: ${name}`;
  const {
    cache = 'default',
    keyPrefix = '',
    statuses = [200],
    cookies = 'bypass',
    compress = 'auto',
  } = options;
  const { credentialHeaders = [], targetedHeaders = [], maxBodySize = '8mb', maxWait = 5 } = options;
  const { browserTimeout, staleWhileRevalidate = 0, staleIfError = 0 } = options;
  const flag = (name: 'anonymousOnly' | 'honorRequestDirectives' | 'frontDoor'): boolean =>
    options[name] !== undefined && checkBoolean(options[name], what(name));
  if (typeof compress !== 'boolean' && compress !== 'auto') {
    throw invalid(what('compress'), 'true, false or "auto"', compress);
  }
  const { maxTimeout = null, expireOnWrite = scope === 'site' } = options;
  if (typeof expireOnWrite !== 'boolean' && typeof expireOnWrite !== 'function') {
    throw invalid(what('expireOnWrite'), 'true, false or a function that gives paths', expireOnWrite);
  }
  const autoVary = autoVaryOf(options.autoVary, what('autoVary'));
  const { query = autoVary && { ignore: trackingParameters } } = options;
  const verify = shareOf(options.verify, what('verify'));
  const bodyLimit = toBytes(maxBodySize, what('maxBodySize'));
  const needsApp = [options.key, options.skip, options.user, options.refresh].some(Boolean);

  return {
    scope,
    caller,
    options,
    core: coreResolver(cache, what('cache')),
    timeout: timeoutOf(options.timeout, what('timeout')),
    maxTimeout: duration(maxTimeout, what('maxTimeout')),
    browserTimeout:
      browserTimeout === undefined ? undefined : duration(browserTimeout, what('browserTimeout')),
    cdnTimeout:
      options.cdnTimeout === undefined ? undefined : duration(options.cdnTimeout, what('cdnTimeout')),
    staleWhileRevalidate: duration(staleWhileRevalidate, what('staleWhileRevalidate')),
    staleIfError: duration(staleIfError, what('staleIfError')),
    maxWait: toDelay(maxWait, what('maxWait')),
    keyPrefix: checkString(keyPrefix, what('keyPrefix')),
    statuses: statusesOf(statuses, what('statuses')),
    key: callback(options.key, what('key')),
    user: callback(options.user, what('user')),
    skip: callback(options.skip, what('skip')),
    refresh: callback(options.refresh, what('refresh')),
    tags: tagsOf(options.tags, what('tags')),
    filterUrl: urlFilter(query, what('query')),
    listsKeptParameters: isObject(options.query) && 'only' in options.query,
    bypassQueries: options.query === 'bypass',
    cookies: cookieRules(cookies, what('cookies')),
    credentialHeaders: [...CREDENTIAL_HEADERS, ...headerNames(credentialHeaders, what('credentialHeaders'))],
    targetedHeaders: headerNames(targetedHeaders, what('targetedHeaders')),
    anonymousOnly: flag('anonymousOnly'),
    honorRequestDirectives: flag('honorRequestDirectives'),
    frontDoorLimit: flag('frontDoor') && !needsApp ? bodyLimit : undefined,
    isPerRequest: perRequestMatcher(options.perRequestHeaders, what('perRequestHeaders')),
    expireOnWrite,
    autoVary,
    holes: holesOf(options.holes, what('holes')),
    verify,
    /** Whether a visitor may get a response that was not rendered for them, from this cache or a CDN. */
    mayReuse: verify !== 1,
    compress,
    maxBodySize: bodyLimit,
  };
}
