// The public options of the page cache.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Cache } from '../../cache/values/api';
import type { Duration } from '../../common/errors';

/** Part of a key. `undefined` and `null` differ from every string, the empty one too. */
export type KeyPart = string | number | boolean | null | undefined;

/** What a hole's function may return. `null`, `undefined` and `false` print nothing. */
export type HoleText = string | number | null | undefined | false;

/**
 * Returns one visitor's text for a hole. `args` are those that the page passed to `hole`. It is declared as a
 * method, so that a function may narrow the types of its arguments.
 */
export type HoleFunction<Req = IncomingMessage, Res = ServerResponse> = {
  fill(req: Req, res: Res, ...args: unknown[]): HoleText | PromiseLike<HoleText>;
}['fill'];

/** The options of `updateCache`, `cacheMiddleware` and `cachePage`. */
export interface PageOptions<Req = IncomingMessage, Res = ServerResponse> {
  /** How long a page is kept. Default 600 seconds. */
  timeout?: Duration | ((req: Req, res: Res) => Duration);
  /** Caps the lifetime, and each stale period, that a response states for itself. Default: no cap. */
  maxTimeout?: Duration;
  /** The lifetime that browsers are told, when it should differ from `timeout`. */
  browserTimeout?: Duration;
  /** The lifetime that the cache's `cdn` is told. Default: the page's own on the server. */
  cdnTimeout?: Duration;
  /** An alias or a `Cache`. Default `'default'`. */
  cache?: string | Cache;
  /** Keeps these pages apart from others at the same URL. */
  keyPrefix?: string;
  /** Default `[200]`. `'any'` adds every other status whose response states a lifetime. */
  statuses?: readonly number[] | 'any';
  /** Adds to the key: a language, a time zone, a tenant. */
  key?: (req: Req) => KeyPart | readonly KeyPart[];
  /** Which parameters count. Default: all, as sent. A name may have `*` in it. */
  query?: 'bypass' | { ignore: readonly string[] } | { only: readonly string[] };
  /** What a cookie means. By default, any but an analytics cookie identifies its sender. */
  cookies?: 'bypass' | 'vary' | 'ignore' | { vary?: readonly string[]; ignore?: readonly string[] };
  /** More request headers that identify a caller. */
  credentialHeaders?: readonly string[];
  /** Keeps one copy per id, sent as `private`. */
  user?: (req: Req) => string | number | bigint | null | undefined;
  /** Identified requests always bypass the cache, even for public pages. */
  anonymousOnly?: boolean;
  /** Leaves the cache out of a request. */
  skip?: (req: Req) => unknown;
  /** Renders the page again, and stores it. */
  refresh?: (req: Req) => unknown;
  /** Tags for `expireTags`. */
  tags?: readonly string[] | ((req: Req) => readonly string[]);
  /** How long past its lifetime a page is sent at once, while a new one renders in the background. */
  staleWhileRevalidate?: Duration;
  /** How long past its lifetime a page may be sent in place of a 5xx. */
  staleIfError?: Duration;
  /** The longest that a request waits for another's render of the same page. Default 5 seconds. */
  maxWait?: Duration;
  /** Obeys a request's Cache-Control. Off by default, so that visitors cannot force renders. */
  honorRequestDirectives?: boolean;
  /** Fields to obey ahead of Cache-Control, such as `CDN-Cache-Control` (RFC 9213). */
  targetedHeaders?: readonly string[];
  /** Keeps gzip and Brotli copies: where the app compresses (`'auto'`, the default), always or never. */
  compress?: boolean | 'auto';
  /** A larger body streams through and is not kept. Bytes, or a size such as the default, `'8mb'`. */
  maxBodySize?: number | string;
  /** More response headers that belong to one request, and are not stored. A name may have `*` in it. */
  perRequestHeaders?: readonly string[];
  /** Whether a successful write expires its path and its Location. A function gives more paths to expire. */
  expireOnWrite?: boolean | ((req: Req, res: Res) => string | readonly string[] | null | undefined);
  /** Varies a page on what its handler read from the request, and shares it among requests with the same values. */
  autoVary?: boolean | { ignore?: readonly string[] };
  /** The personal parts of a shared page, by name: text that is escaped, or `{ html }` for markup. */
  holes?: Readonly<Record<string, HoleFunction<Req, Res> | { html: HoleFunction<Req, Res> }>>;
  /** The fraction of hits, from 0 to 1, that are rendered again and compared. At 1, no stored page is served. */
  verify?: number;
  /** Lets `withFrontDoor` answer hits on these pages before any middleware runs. */
  frontDoor?: boolean;
}
