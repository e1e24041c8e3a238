// `watchDatabase`: checks its arguments, and hands the driver to its adapter.
import { followRequests } from '../cache/expiry/request-scope';
import { checkStrings, invalid, readOptions, toDelay } from '../common/errors';
import { followBodies } from './bodies';
import { lookForCopies } from './copies';
import { mongodb } from './mongodb/mongodb';
import { mysql2 } from './mysql/mysql2';
import { pg } from './postgres/pg';
import { betterSqlite3 } from './sqlite/better-sqlite3';
import { nodeSqlite } from './sqlite/node-sqlite';
import { Watcher, type Adapter, type Settings } from './watcher';

/** The options of `watchDatabase`. Give the same ones to every program that shares the cache. */
export interface WatchDatabaseOptions {
  /**
   * Tables, functions and `table.column`s whose reads and writes do not count, with `*` for any text.
   * A hit skips an ignored write, such as a count of views.
   */
  ignore?: readonly string[];
  /** The longest that a read replica is behind, in seconds or as text. Each expiry is repeated after that time. */
  replicaLag?: number | string;
  /** PostgreSQL only: how often to look for other programs' writes, in seconds or as text. Default: never. */
  poll?: number | string;
}

const ADAPTERS: readonly Adapter[] = [pg, mysql2, betterSqlite3, nodeSqlite, mongodb];

const DRIVERS = 'the module pg, mysql2, mysql2/promise, better-sqlite3, node:sqlite, mongodb or mongoose';

function findAdapter(driver: unknown): [Adapter, object] {
  // `import * as driver` may hold the module as its default.
  for (const module of [driver, (driver as { default?: unknown } | null | undefined)?.default]) {
    const adapter = Object(module) === module && ADAPTERS.find((one) => one.matches(module as object));
    if (adapter) return [adapter, module as object];
  }
  throw invalid('watchDatabase: driver', `${DRIVERS} (not a pool, a client or a name)`, driver);
}

function toSettings(options: WatchDatabaseOptions | undefined, adapter: Adapter): Settings {
  if (options?.poll !== undefined && !adapter.canPoll)
    throw new TypeError(`watchDatabase: poll is for PostgreSQL only, and the driver is ${adapter.name}`);
  return readOptions(options, 'watchDatabase', (read) => ({
    ignore: read('ignore', checkStrings, []),
    replicaLag: read('replicaLag', toDelay),
    poll: read('poll', toDelay),
  }));
}

/**
 * Makes pages, fragments and values depend on the tables that they read, and expires them when a write to one
 * is committed. It takes the driver's module, such as `pg`, and gives a function that stops the watch.
 */
export function watchDatabase(driver: object, options?: WatchDatabaseOptions): () => void {
  const [adapter, module] = findAdapter(driver);
  const watcher = new Watcher(adapter.name, toSettings(options, adapter));
  try {
    adapter.watch(module, watcher);
  } catch (error) {
    watcher.stop();
    throw error;
  }
  followRequests();
  followBodies();
  lookForCopies(adapter, module, watcher);
  return () => watcher.stop();
}
