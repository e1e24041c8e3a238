// Turns a cache's settings into the backends that it is kept in.
import { isBackend, type Backend } from '../../backends/backend';
import { CONNECT_LIMIT, type Address, type TimeLimits } from '../../backends/connecting';
import { FileBackend } from '../../backends/file/file';
import { MemcachedBackend } from '../../backends/memcached/memcached';
import { DummyBackend, memoryBackend } from '../../backends/memory/memory';
import { adaptNodeRedis, isNodeRedisClient, takesCallbacks } from '../../backends/redis/node-redis';
import { isRedisClient, RedisBackend } from '../../backends/redis/redis';
import { OwnRedisBackend, warnIfMissingFailovers } from '../../backends/redis/redis-connection';
import { isPostgresPool, PostgresDriver } from '../../backends/sql/postgres';
import { DEFAULT_TABLE, SqlBackend, type SqlDriver } from '../../backends/sql/sql';
import { isAsynchronous, isSqliteDatabase, SqliteDriver } from '../../backends/sql/sqlite';
import { invalid } from '../../common/errors';
import { POSTGRES_ARGUMENTS, type CacheSettings } from './config';
import { CacheUrl } from './url';

/** One server, directory or database that holds entries. Only a memcached cache has several. */
export interface Server {
  backend: Backend;
  /** The name shown in errors and metrics. It holds no credential. */
  name: string;
  /** Milliseconds. */
  deadline: number;
  /** The secrets that no error message may show. */
  secrets: string[];
}

interface Context {
  settings: CacheSettings;
  report: (error: unknown) => void;
  afterFailover(): void;
}

const NETWORK_DEADLINE = 500;
const DISK_DEADLINE = 1000;

const secretsOf = (url: unknown): string[] =>
  url instanceof CacheUrl
    ? [url.login().password ?? '', url.query.get('password') ?? ''].filter(Boolean)
    : [];

function server(backend: Backend, name: string, { settings }: Context, deadline = NETWORK_DEADLINE): Server {
  return { backend, name, deadline: settings.deadline ?? deadline, secrets: secretsOf(settings.backend) };
}

/** `connect_timeout` is in seconds, as libpq has it, and `connectTimeout` in milliseconds, as ioredis has it. */
export function connectLimit(source: unknown, deadline: number): number {
  const url = source instanceof CacheUrl ? source : undefined;
  const given = (url?.integer('connect_timeout') ?? 0) * 1000 || url?.integer('connectTimeout');
  return given || Math.max(CONNECT_LIMIT, deadline);
}

function limitsOf(source: unknown, { settings }: Context, usualDeadline = NETWORK_DEADLINE): TimeLimits {
  const deadline = settings.deadline ?? usualDeadline;
  return { deadline, connect: connectLimit(source, deadline) };
}

function memory(url: CacheUrl, context: Context): Server[] {
  const name = (url.hosts + url.path).replace(/\/$/, '');
  const { maxSize, maxEntries } = context.settings;
  return [server(memoryBackend(name).resize(maxSize, maxEntries), `locmem://${name}`, context)];
}

function memcached(url: CacheUrl, context: Context): Server[] {
  const login = url.login();
  if (Boolean(login.username) !== Boolean(login.password)) throw url.error('a login must be user:password');
  const hasPath = url.path.length > 1;
  if (hasPath && url.hosts !== '') throw url.error('give either servers or the path of a socket');
  const addresses: Address[] = hasPath ? [{ path: url.decode(url.path) }] : url.addresses(11211);
  return addresses.map((address) => {
    const backend = new MemcachedBackend(address, login, context.settings.options, limitsOf(url, context));
    if ('path' in address) return server(backend, `memcached://${address.path}`, context);
    const host = address.host.includes(':') ? `[${address.host}]` : address.host;
    return server(backend, `memcached://${host}:${address.port}`, context);
  });
}

function redis(url: CacheUrl, context: Context): Server[] {
  const cluster = url.scheme.endsWith('+cluster');
  const socket = !cluster && url.hosts === '' && url.path.length > 1;
  const nodes = socket ? [{ path: url.decode(url.path) }] : url.addresses(6379);
  const path = socket ? '' : url.path.slice(1);
  if (!/^\d*$/.test(path)) throw url.error('the path must be the number of a database');
  const db = url.integer('db') ?? Number(path);
  if (path !== '' && Number(path) !== db) throw url.error('the path and db name different databases');
  const family = url.integer('family');
  if (family !== undefined && ![0, 4, 6].includes(family))
    throw url.error('family must be 4, 6, or 0 for both');
  if (cluster && db !== 0) throw url.error('a cluster has only database 0');
  if (!cluster && nodes.length > 1) throw url.error('for several servers, use redis+cluster://');
  const login = url.login();
  const fromUrl = {
    db,
    family,
    tls: url.scheme.startsWith('rediss') ? {} : undefined,
    username: login.username ?? url.query.get('username') ?? undefined,
    password: login.password ?? url.query.get('password') ?? undefined,
    connectionName: url.query.get('connectionName') ?? undefined,
  };
  const { options } = context.settings;
  const limits = limitsOf(url, context);
  const onFailover = (): void => context.afterFailover();
  const backend = new OwnRedisBackend({ nodes, cluster, fromUrl, options, limits, onFailover });
  // Two databases must not share a name, because the name also identifies the store within this process.
  const name = path === '' && db !== 0 ? `${url.location}?db=${db}` : url.location;
  return [server(backend, name, context)];
}

function file(url: CacheUrl, context: Context): Server[] {
  const backend = new FileBackend(url.filePath(), context.settings, context.report);
  return [server(backend, url.location, context, DISK_DEADLINE)];
}

const sqlDeadline = ({ settings }: Context): number => settings.deadline ?? DISK_DEADLINE;

function postgresDriver(source: unknown, context: Context): PostgresDriver {
  const limits = limitsOf(source, context, DISK_DEADLINE);
  if (isPostgresPool(source)) return new PostgresDriver(source, limits);
  if (!(source instanceof CacheUrl) || !source.scheme.startsWith('postgres')) {
    throw invalid(`${context.settings.what}: readPool`, 'a postgres:// URL or a pg pool', source);
  }
  // pg also takes an encoded socket directory as the host.
  if (source.hosts !== '' && !source.hosts.includes('%') && source.addresses(5432).length > 1) {
    throw source.error('it must name one server');
  }
  const own = new URLSearchParams([...source.query].filter(([name]) => POSTGRES_ARGUMENTS.includes(name)));
  const url = `${source.scheme}://${source.authority}${source.path}?${own.toString()}`;
  return new PostgresDriver({ url, options: context.settings.options }, limits);
}

function sql(driver: SqlDriver, location: string, context: Context): Server[] {
  const { settings, report } = context;
  const { table = DEFAULT_TABLE, readPool, backend: source } = settings;
  const replicaSource = typeof readPool === 'string' ? new CacheUrl(readPool, settings.what) : readPool;
  const replica = readPool === undefined ? undefined : postgresDriver(replicaSource, context);
  const hasLogin = source instanceof CacheUrl && source.authority.includes('@');
  const url = hasLogin ? location.replace('://', '://LOGIN@') : location;
  const backend = new SqlBackend(driver, { ...settings, table, url, replica }, report);
  const made = server(backend, `${location}?table=${table}`, context, DISK_DEADLINE);
  return [{ ...made, secrets: [...made.secrets, ...secretsOf(replicaSource)] }];
}

const postgres = (url: CacheUrl, context: Context): Server[] =>
  sql(postgresDriver(url, context), url.location, context);

const SCHEMES = new Map<string, (url: CacheUrl, context: Context) => Server[]>([
  ['locmem', memory],
  ['memory', memory],
  ['simple', memory],
  ['dummy', (_, context) => [server(new DummyBackend(), 'dummy://', context)]],
  ['memcached', memcached],
  ['redis', redis],
  ['rediss', redis],
  ['redis+cluster', redis],
  ['rediss+cluster', redis],
  ['file', file],
  ['postgres', postgres],
  ['postgresql', postgres],
  ['sqlite', (url, c) => sql(new SqliteDriver(url.filePath(), sqlDeadline(c)), url.location, c)],
]);

/** Makes the backends that a configuration asks for. None of them connects before its first call. */
export function openServers(context: Context): Server[] {
  const { backend, what, readPool } = context.settings;
  const isPostgres =
    backend instanceof CacheUrl ? backend.scheme.startsWith('postgres') : isPostgresPool(backend);
  if (readPool !== undefined && !isPostgres) throw new TypeError(`${what}: readPool is for PostgreSQL only`);

  if (backend instanceof CacheUrl) {
    const open = SCHEMES.get(backend.scheme);
    if (!open) throw backend.error(`unknown scheme; the schemes are ${[...SCHEMES.keys()].join(', ')}`);
    return open(backend, context);
  }
  if (isBackend(backend)) return [server(backend, `custom:${backend.constructor?.name}`, context)];
  if (isRedisClient(backend) || isNodeRedisClient(backend)) {
    if (isRedisClient(backend)) warnIfMissingFailovers(backend, what);
    else if (takesCallbacks(backend)) {
      const instead = 'client.v4 if it is in legacyMode, a client that returns promises, or a redis:// URL';
      throw new TypeError(`${what}: backend is a Redis client that takes callbacks; give ${instead}`);
    }
    const client = isRedisClient(backend) ? backend : adaptNodeRedis(backend);
    return [server(new RedisBackend(() => client), 'redis://(own client)', context)];
  }
  if (isSqliteDatabase(backend)) {
    if (isAsynchronous(backend)) {
      const instead = 'a sqlite:// URL, or a database of better-sqlite3, node:sqlite or libsql';
      throw new TypeError(
        `${what}: backend is an asynchronous SQLite database, such as sqlite3's; give ${instead}`,
      );
    }
    return sql(new SqliteDriver(backend, sqlDeadline(context)), 'sqlite:///PATH', context);
  }
  if (isPostgres) return sql(postgresDriver(backend, context), 'postgres://HOST/DATABASE', context);
  const expected =
    'a URL, a client of Redis, PostgreSQL or SQLite, or an object with getMany, set, swap and delete';
  throw invalid(`${what}: backend`, expected, backend);
}
