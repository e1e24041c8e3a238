// The adapter for pg: hooks its clients' queries, and binds its pools and callbacks to their callers.
import { AsyncResource } from 'node:async_hooks';
import { unwatched } from '../../backends/sql/sql';
import { isThenable } from '../../common/errors';
import { Session, type Call, type Result } from '../session';
import {
  bindToCaller,
  noteNoConnection,
  notingFailure,
  type Adapter,
  type Method,
  type Watcher,
} from '../watcher';
import { Servers } from './servers';
import type * as Pg from 'pg';

/** The parts of a client that pg's types leave out. Older versions lack the optional ones. */
type Client = Pg.Client & {
  pipeline?: boolean;
  getTransactionStatus?(): string | null;
  connection: { parsedStatements?: Record<string, string | undefined> };
};

/** A query's settings, or an object that speaks the protocol itself, such as a cursor. */
type QueryConfig = Record<string, unknown> & { cursor?: { text?: unknown } };

interface Connection {
  readonly session: Session<string>;
  /** From the server's last ReadyForQuery message: `I` outside a transaction. */
  status: string | undefined;
  underWay: number;
}

type Finish = (error: unknown, result?: unknown) => void;

// With these SQLSTATEs, the connection or the server broke, and a commit may have got through.
const BROKEN = /^(08|57P|58|XX|40003)/;
const HANDLERS = ['handleDataRow', 'handlePortalSuspended', 'handleError', 'handleReadyForQuery'] as const;

const isFunction = (value: unknown): value is Method => typeof value === 'function';

function textOf(client: Client, config: string | QueryConfig): string | undefined {
  if (typeof config === 'string') return config;
  const text =
    config.text ?? config.cursor?.text ?? client.connection.parsedStatements?.[config.name as string];
  return typeof text === 'string' ? text : undefined;
}

/** Calls a method that connects, and keeps the caller's page from being stored if that fails. */
function connecting<This>(connect: Method<This>, self: This, args: unknown[]): unknown {
  const index = args.findLastIndex(isFunction);
  if (index !== -1) args[index] = notingFailure(args[index]);
  const result = connect.apply(self, args);
  if (!isThenable(result)) return result;
  return result.then(undefined, (error: unknown) => {
    noteNoConnection();
    throw error;
  });
}

class PgWatch {
  readonly #driver: typeof Pg;
  readonly #servers: Servers;
  readonly #connections = new WeakMap<Client, Connection>();
  /** The latest use of each submittable, which an app may send more than once. */
  readonly #uses = new WeakMap<QueryConfig, { context: AsyncResource; finish: Finish }>();
  /** The pool that is making a client. */
  pool: Pg.Pool | undefined;

  constructor(driver: typeof Pg, watcher: Watcher) {
    this.#driver = driver;
    this.#servers = new Servers(driver, watcher);
  }

  connectionOf(client: Client, isNew: boolean): Connection {
    const known = this.#connections.get(client);
    if (known) return known;
    const stream = isFunction(this.pool?.options.stream) ? this.pool.options.stream : undefined;
    const database = this.#servers.databaseOf(client, stream);
    const status = isNew || client.getTransactionStatus?.() === null ? 'I' : client.getTransactionStatus?.();
    const session = new Session(database, { inTransaction: status !== 'I' });
    const connection: Connection = { session, status: undefined, underWay: 0 };
    client.connection.prependListener('readyForQuery', (message: { status?: string }) => {
      connection.status = message.status;
    });
    this.#connections.set(client, connection);
    // The catalog is then often there for the first query.
    database.use();
    return connection;
  }

  query(original: Method<Client>, client: Client, args: unknown[]): unknown {
    const config = args[0] as string | QueryConfig;
    const connection = this.connectionOf(client, false);
    const finish = this.#finisher(client, connection, connection.session.start(textOf(client, config)));
    const index = args.findLastIndex(isFunction);
    const callback = index > 0 ? args[index] : (config as QueryConfig).callback;
    if (typeof config === 'object' && isFunction(config.submit)) this.#followSubmittable(config, finish);
    else if (isFunction(callback)) {
      const bound = bindToCaller(function (...results) {
        finish(results[0], results[1]);
        return callback.apply(this, results);
      });
      // A pipeline's results come in one turn, and a promise's is seen two microtasks later. This keeps their order.
      args[index > 0 ? index : 2] = client.pipeline
        ? (...results: unknown[]) => queueMicrotask(() => queueMicrotask(() => bound(...results)))
        : bound;
    }
    let result: unknown;
    try {
      result = original.apply(client, args);
    } catch (error) {
      finish(error);
      throw error;
    }
    if (result === config || !isThenable(result)) return result;
    return result.then(
      (value) => (finish(undefined, value), value),
      (error: unknown) => {
        finish(error);
        throw error;
      },
    );
  }

  #finisher(client: Client, connection: Connection, call: Call): Finish {
    let hasEnded = false;
    connection.underWay++;
    return (error, result) => {
      if (hasEnded) return;
      hasEnded = true;
      // In a pipeline, the status may be that of a later query.
      const status = --connection.underWay === 0 || !client.pipeline ? connection.status : undefined;
      if (error) return call.end({ outcome: this.#outcomeOf(error) });
      const { rowCount, command } = (result ?? {}) as Partial<Pg.QueryResult>;
      call.end({
        outcome: 'done',
        changedRows: rowCount ?? undefined,
        inTransaction: status === undefined ? undefined : status !== 'I',
        rolledBack: command === 'ROLLBACK',
      });
    };
  }

  #outcomeOf(error: unknown): Result['outcome'] {
    return error instanceof this.#driver.DatabaseError && !BROKEN.test(error.code ?? '08')
      ? 'failed'
      : 'unknown';
  }

  /** pg reports to a cursor, a stream or a `Query` by calling these methods of it. */
  #followSubmittable(query: QueryConfig, finish: Finish): void {
    const uses = this.#uses;
    const isHooked = uses.has(query);
    uses.set(query, { context: new AsyncResource('cachepage'), finish });
    if (isHooked) return;
    for (const name of HANDLERS) {
      const handler = query[name];
      if (!isFunction(handler)) continue;
      const value: Method = function (...args) {
        const use = uses.get(query)!;
        if (name === 'handleError') use.finish(args[0]);
        if (name === 'handleReadyForQuery') use.finish(undefined);
        return use.context.runInAsyncScope(handler, this, ...args);
      };
      Object.defineProperty(query, name, { value, writable: true, configurable: true });
    }
  }
}

function watch(module: object, watcher: Watcher): void {
  const driver = module as typeof Pg;
  if (!isFunction((driver.Query?.prototype as { prepare?: unknown } | undefined)?.prepare))
    throw watcher.unsupported("pg's own protocol code (pg-native does not have it)");
  if (!isFunction(driver.DatabaseError)) throw watcher.unsupported('DatabaseError');
  const state = new PgWatch(driver, watcher);

  watcher.patch<Client>(driver.Client.prototype, 'query', (query) => {
    return function (...args) {
      const config = args[0] as { types?: object } | null | undefined;
      // The cache's own store marks its queries by their `types`. pg refuses a query that is null.
      const isWatched =
        config !== undefined && config !== null && !unwatched.has(this) && !unwatched.has(config.types!);
      return isWatched ? state.query(query, this, args) : query.apply(this, args);
    };
  });
  watcher.patch<Client>(driver.Client.prototype, 'connect', (connect) => {
    return function (...args) {
      if (unwatched.has(this)) return connect.apply(this, args);
      state.connectionOf(this, true);
      return connecting(connect, this, args);
    };
  });

  // `pg.Pool` is a subclass, and some apps use the package pg-pool itself.
  const pools = Object.getPrototypeOf(driver.Pool.prototype) as object;
  watcher.patch<Pg.Pool>(pools, 'connect', (connect) => {
    return function (...args) {
      return unwatched.has(this) ? connect.apply(this, args) : connecting(connect, this, args);
    };
  });
  watcher.patch<Pg.Pool>(pools, 'query', (query) => {
    return function (...args) {
      // When the connection breaks, the pool calls back by itself, ahead of the client.
      const index = args.findLastIndex(isFunction);
      const callback = args[index];
      if (isFunction(callback)) {
        args[index] = bindToCaller(function (...results) {
          if (results[0] && !(results[0] instanceof driver.DatabaseError)) noteNoConnection();
          return callback.apply(this, results);
        });
      }
      return query.apply(this, args);
    };
  });
  watcher.patch<Pg.Pool>(pools, 'newClient', (newClient) => {
    return function (...args) {
      state.pool = this;
      try {
        return newClient.apply(this, args);
      } finally {
        state.pool = undefined;
      }
    };
  });
}

export const pg: Adapter = {
  name: 'pg',
  canPoll: true,
  copies: {
    file: /[\\/]node_modules[\\/]pg[\\/]lib[\\/]index\.js$/,
    identify: (module) => (module as Partial<typeof Pg>).Client,
  },
  matches: (module) => ['Client', 'Pool', 'defaults', 'types'].every((name) => name in module),
  watch,
};
