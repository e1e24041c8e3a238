// A cache's settings: their types, their checks and their defaults.
import type { Backend } from '../../backends/backend';
import type { NodeRedisClient } from '../../backends/redis/node-redis';
import type { RedisClient } from '../../backends/redis/redis';
import type { PostgresPool } from '../../backends/sql/postgres';
import { checkTableName } from '../../backends/sql/sql';
import type { SqliteDatabase } from '../../backends/sql/sqlite';
import type { CdnPurger } from '../../cdn/provider';
import { toProviders } from '../../cdn/services';
import {
  checkFunction,
  checkOptions,
  checkString,
  duration,
  invalid,
  isObject,
  readOptions,
  toBytes,
  toDelay,
  toInteger,
  type Duration,
} from '../../common/errors';
import { CacheUrl } from './url';

/** A cache's settings. All but `cdn`, the functions and the objects can also be query arguments of its URL. */
export interface CacheConfig {
  /** A URL, a `Backend`, an ioredis or node-redis client, a pg pool or a SQLite database. */
  backend: string | Backend | RedisClient | NodeRedisClient | PostgresPool | SqliteDatabase;
  /** How long values are kept when a call does not say. Default 300 seconds. */
  timeout?: Duration;
  /** Keeps this cache apart from others on the same store. */
  keyPrefix?: string;
  /** Default 1. */
  version?: number;
  /** Composes the key of a value. */
  keyFunction?: (key: string, keyPrefix: string, version: number) => string;
  /** Replaces the warning about keys: throw, or return `false`, to refuse one. */
  validateKey?: (key: string) => unknown;
  /** For memory, file and SQL. Default: no limit in memory, 100,000 elsewhere. */
  maxEntries?: number;
  /** For memory: bytes, or a size such as `'64mb'`, which is the default. */
  maxSize?: number | string;
  /** For file and SQL: a full store drops one entry in this many, or all for 0. Default 3. */
  cullFrequency?: number;
  /** The longest that one call to the store may take. Default 0.5 seconds; 1 for file and SQL. */
  deadline?: Duration;
  /** Called when the store fails. Default: one warning per outage. */
  onError?: (error: Error) => unknown;
  /** Passed to the store's client. */
  options?: Record<string, unknown>;
  /** For SQL. Default `cachepage`. */
  table?: string;
  /** For PostgreSQL: a replica, as a URL or a pool, that entries are read from. */
  readPool?: string | PostgresPool;
  /** Keeps hot pages of a remote store in this process: by default up to 16 MiB, for 1 second each. */
  near?: { maxSize?: number | string; timeout?: Duration };
  /** The CDNs that an expiry purges: `varnish://HOST:PORT`, `fastly://TOKEN@SERVICE` or `cloudflare://TOKEN@ZONE`. */
  cdn?: string | CdnPurger | readonly (string | CdnPurger)[];
}

const URL_SETTINGS = [
  ...['timeout', 'keyPrefix', 'version', 'maxEntries', 'maxSize', 'cullFrequency', 'deadline', 'table'],
];
/** Query arguments that are PostgreSQL's own, and go to pg. */
export const POSTGRES_ARGUMENTS = [
  ...['host', 'port', 'user', 'password', 'application_name', 'channel_binding', 'uselibpqcompat'],
  ...['ssl', 'sslmode', 'sslcert', 'sslkey', 'sslrootcert', 'sslnegotiation'],
  ...['options', 'client_encoding', 'fallback_application_name'],
  ...['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout'],
];
const REDIS_ARGUMENTS = ['db', 'family', 'username', 'password', 'connectionName', 'connectTimeout'];

/** The query arguments that are about the connection, and are read where it is opened. */
function driverArguments({ scheme }: CacheUrl): string[] {
  if (scheme.startsWith('postgres')) return ['connect_timeout', ...POSTGRES_ARGUMENTS];
  if (scheme.startsWith('redis')) return ['connect_timeout', ...REDIS_ARGUMENTS];
  return scheme === 'memcached' ? ['connect_timeout'] : [];
}

function settingsIn(url: CacheUrl): Record<string, string> {
  const settings: Record<string, string> = {};
  for (const [spelling, value] of url.query) {
    if (driverArguments(url).includes(spelling)) continue;
    const camel = spelling.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase());
    const name = camel === 'cullPercentage' ? 'cullFrequency' : camel;
    if (!URL_SETTINGS.includes(name)) {
      const known = [...URL_SETTINGS, ...driverArguments(url)].join(', ');
      throw url.error(`unknown setting "${spelling}"; the settings are ${known}`);
    }
    if (name in settings) throw url.error(`${name} is given twice`);
    settings[name] = value;
  }
  return settings;
}

function nearSettings(near: unknown, what: string): { maxSize: number; timeout: number } {
  if (!isObject(near)) throw invalid(what, 'an object such as { timeout: 1 }', near);
  checkOptions(near, ['maxSize', 'timeout'], what);
  const { maxSize = '16mb', timeout = 1 } = near;
  return { maxSize: toBytes(maxSize, `${what}.maxSize`), timeout: toDelay(timeout, `${what}.timeout`) };
}

function checkClientOptions(options: unknown, what: string): Record<string, unknown> {
  if (!isObject(options)) throw invalid(what, 'an object', options);
  return options;
}

export type CacheSettings = ReturnType<typeof resolveConfig>;

/** Checks a configuration, and fills in what its URL and the defaults say. */
export function resolveConfig(input: string | CacheConfig, what: string) {
  if (typeof input !== 'string' && !isObject(input)) {
    throw invalid(`${what}: a cache`, 'a URL or an object with a backend', input);
  }
  const given = (typeof input === 'string' ? { backend: input } : input) as CacheConfig;
  const url = typeof given.backend === 'string' ? new CacheUrl(given.backend, what) : undefined;
  const defined = Object.entries(given).filter(([, value]) => value !== undefined);
  const config = { ...given, ...(url && settingsIn(url)), ...Object.fromEntries(defined) };
  return readOptions(config, what, (read) => ({
    what,
    backend: read('backend', (backend): unknown => url ?? backend, url),
    timeout: read('timeout', duration, 300),
    keyPrefix: read('keyPrefix', checkString, ''),
    version: read('version', toInteger, 1),
    keyFunction: read('keyFunction', checkFunction),
    validateKey: read('validateKey', checkFunction),
    maxEntries: read('maxEntries', (value, name) => toInteger(value, name, 1)),
    maxSize: read('maxSize', toBytes),
    cullFrequency: read('cullFrequency', (value, name) => toInteger(value, name, 0)),
    deadline: read('deadline', toDelay),
    onError: read('onError', checkFunction),
    options: read('options', checkClientOptions, {}),
    table: read('table', checkTableName),
    readPool: read('readPool', (pool): unknown => pool),
    near: read('near', nearSettings),
    cdn: read('cdn', toProviders, []),
  }));
}
