export { cacheMiddleware, fetchFromCache, updateCache } from './middleware/site';
export { conditionalGet } from './middleware/conditional-get';
export { withFrontDoor, type FrontDoorOptions } from './middleware/front-door';
export { cacheMetrics } from './middleware/metrics';
export { cacheDashboard, type DashboardOptions } from './middleware/dashboard';

export { cachePage } from './decorators/cache-page';
export { cacheControl, cacheTags, neverCache, varyOnCookie, varyOnHeaders } from './decorators/headers';
export { condition, etag, lastModified, type ConditionOptions } from './decorators/condition';
export type { Wrapper } from './decorators/wrapper';

export {
  addNeverCacheHeaders,
  getMaxAge,
  patchCacheControl,
  patchResponseHeaders,
  patchVaryHeaders,
} from './lib/http/response-headers';
export type { CacheControlDirectives } from './lib/http/cache-control';
export type { Middleware } from './lib/http/types';

export { addCacheTags, doNotStore, hole } from './lib/pages/response/request-state';
export { trackingParameters } from './lib/http/url';
export type { HoleFunction, HoleText, PageOptions } from './lib/pages/model/options';
export { warmPages, type Warming, type WarmOptions, type WarmResult } from './lib/pages/background/warm';

export { cache, caches, configureCaches, createCache } from './lib/cache/registry';
export { flushCaches } from './lib/common/async';
export { expirePage, expirePrefix, expireTags, type ExpireOptions } from './lib/cache/expire';
export { watchDatabase, type WatchDatabaseOptions } from './lib/database/watch';
export { untracked } from './lib/cache/expiry/request-scope';
export { cacheFragment, makeTemplateFragmentKey, type FragmentOptions } from './lib/cache/fragments';
export type {
  Cache,
  CacheEntry,
  CounterOptions,
  GetOrSetOptions,
  LockOptions,
  VersionOptions,
  WriteOptions,
} from './lib/cache/values/api';
export type { CacheConfig } from './lib/cache/config/config';
export type { CdnPurger } from './lib/cdn/provider';
export type { Backend } from './lib/backends/backend';

export { addEtaCache, ejsWithCache } from './lib/templates/helpers';
export { addLiquidCache } from './lib/templates/liquid';
export { addNunjucksCache } from './lib/templates/nunjucks';

export type { Suggestion } from './lib/observe/evidence';
export {
  getCacheStats,
  type BackendStats,
  type CacheStats,
  type CdnStats,
  type DatabaseStats,
  type PageStats,
  type RouteStats,
} from './lib/observe/stats';
export type { Reason } from './lib/observe/reasons';

export type { Duration } from './lib/common/errors';
export { CacheError, type CacheErrorCode } from './lib/common/errors';
