// The PostgreSQL dialect, on a pool of our own or on the pool or client of the app.
import type * as Pg from 'pg';
import { noop } from '../../common/async';
import { codeOf } from '../../common/errors';
import { BULK_DEADLINE, isReadOnly } from '../backend';
import { loadPeer, type TimeLimits } from '../connecting';
import { unwatched, type SqlDriver, type SqlResult, type SqlRow, type SqlValue } from './sql';

/** The part of a pg `Pool` or `Client` that we use. */
export interface PostgresPool {
  query(config: { text: string; values: unknown[] }): Promise<{ rows: SqlRow[]; rowCount: number | null }>;
}

export function isPostgresPool(value: unknown): value is PostgresPool {
  const client = value as (Partial<PostgresPool> & { escapeId?: unknown }) | null | undefined;
  // MySQL's clients have `query` too.
  return typeof client?.query === 'function' && !client.escapeId;
}

// Every column that we select is text, and is read without the parsers that the app may have set.
const AS_TEXT = { getTypeParser: () => String };
unwatched.add(AS_TEXT);
// A serialization failure and a deadlock. Both undo the statement, so it is safe to run it again.
const CONFLICTS: unknown[] = ['40001', '40P01'];

/** The part of pg's `Query` that writes to the connection. */
interface Query extends Pg.Submittable {
  prepare?(connection: Record<'parse' | 'bind' | 'execute', (message: object) => void>): void;
}

type QueryClass = new (config: object) => Query;

// This statement returns no row. Both settings end with the transaction, so neither the app nor PgBouncer's
// other clients ever see them.
const SET_LIMITS = `SELECT WHERE set_config('statement_timeout', $1, true) || set_config('lock_timeout', $2, true) IS NULL`;
// The server should cancel first. The client's timeout only discards a connection that has gone silent.
const GRACE = 1000;

function isPool(value: object): value is Pg.Pool {
  return 'totalCount' in value && typeof (value as Partial<Pg.Pool>).connect === 'function';
}

/** A connection that comes too late goes back to the pool, where the next call finds it ready. */
function checkOut(pool: Pg.Pool, wait: number): Promise<Pg.PoolClient> {
  return new Promise((resolve, reject) => {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      reject(new Error(`no connection within the deadline of ${wait} ms`));
    }, wait);
    pool
      .connect()
      .then((client) => (late ? client.release() : resolve(client)), reject)
      .finally(() => clearTimeout(timer));
  });
}

/** Sends the limits (`wait` is for each lock) and the statement before one Sync: one round trip and transaction. */
function send(client: Pg.PoolClient, config: Pg.QueryConfig, limit: number, wait: number): Promise<unknown> {
  const { Query } = client.constructor as { Query?: QueryClass };
  const timeout = { query_timeout: limit + GRACE };
  // pg-native does not expose the protocol messages, so it gets only the client-side timeout.
  if (!(Query?.prototype as Query | undefined)?.prepare) return client.query({ ...config, ...timeout });
  return new Promise((resolve, reject) => {
    const callback = (error: Error | null, results: unknown): void =>
      error ? reject(error) : resolve(results);
    const query = new Query!({ ...config, callback });
    const prepare = query.prepare!.bind(query);
    query.prepare = (connection) => {
      connection.parse({ text: SET_LIMITS });
      connection.bind({ values: [limit, wait].map((ms) => String(Math.ceil(ms))) });
      connection.execute({});
      prepare(connection);
    };
    client.query(Object.assign(query, timeout, { requiresPreparation: () => true }));
  });
}

/** A pool of our own. No socket of it keeps the process alive: during a call, the deadline's timer does. */
function openPool(pg: typeof Pg, config: object, connectLimit: number, connecting: Set<Pg.Client>): Pg.Pool {
  // The connect timeout is set on the client, because the pool's timer for it would keep a script alive.
  class Client extends pg.Client {
    constructor(options?: Pg.ClientConfig) {
      // The pool makes `password` non-enumerable, so a spread would drop it.
      super({ connectionTimeoutMillis: connectLimit, ...options, password: options?.password });
      unwatched.add(this);
      connecting.add(this);
      for (const event of ['connect', 'end']) this.once(event as 'end', () => connecting.delete(this));
      this.connection.stream.once('connect', () => (this as { unref?(): void }).unref?.());
    }
  }
  const pool = new pg.Pool({ allowExitOnIdle: true, Client, ...config });
  unwatched.add(pool);
  // An idle connection that breaks is an 'error' event too.
  return pool.on('error', noop);
}

/** PostgreSQL, through the user's pool or through one that is opened on use. */
export class PostgresDriver implements SqlDriver {
  readonly now = '(extract(epoch from statement_timestamp()) * 1000)::bigint';
  readonly keyType = 'TEXT COLLATE "C"';
  readonly bytesType = 'BYTEA';
  readonly #pool: () => PostgresPool;
  readonly #deadline: number;
  /** The clients of our own pool that are not yet connected. */
  readonly #connecting = new Set<Pg.Client>();
  #owned: Pg.Pool | undefined;

  constructor(source: PostgresPool | { url: string; options: object }, limits: TimeLimits) {
    this.#deadline = limits.deadline;
    if (isPostgresPool(source)) {
      this.#pool = () => source;
      return;
    }
    const library = loadPeer('pg', 'a PostgreSQL cache') as typeof Pg;
    const config = { connectionString: source.url, ...source.options };
    this.#pool = () => (this.#owned ??= openPool(library, config, limits.connect, this.#connecting));
  }

  /** Selects bytes as hexadecimal text, because pg corrupts them in its binary mode. */
  selectBytes(expression: string): string {
    return `encode(${expression}, 'hex')`;
  }

  async close(): Promise<void> {
    if (!this.#owned) return;
    const alive = setInterval(noop, GRACE);
    const ended = this.#owned.end();
    this.#owned = undefined;
    for (const client of this.#connecting) client.connection.stream.destroy();
    await ended.finally(() => clearInterval(alive));
  }

  async query(sql: string, values: SqlValue[], bulk: boolean): Promise<SqlResult> {
    let place = 0;
    const config = { text: sql.replaceAll('?', () => `$${++place}`), values, types: AS_TEXT };
    const limit = bulk ? BULK_DEADLINE : this.#deadline;
    const giveUp = performance.now() + limit;
    const pool = this.#pool();
    for (;;) {
      try {
        if (isPool(pool)) return await this.#queryPool(pool, config, limit);
        // A single client is one connection at most, and may be in a transaction whose settings are the app's.
        // In pipeline mode pg ends a query that times out by destroying the connection.
        const timed = { ...config, query_timeout: limit };
        return await pool.query((pool as { pipeline?: boolean }).pipeline ? config : timed);
      } catch (error) {
        if (!CONFLICTS.includes(codeOf(error)) || performance.now() > giveUp) throw error;
      }
    }
  }

  /** Runs a statement in such a way that it cannot stay on the server past its limit. */
  async #queryPool(pool: Pg.Pool, config: Pg.QueryConfig, limit: number): Promise<SqlResult> {
    const client = await checkOut(pool, this.#deadline);
    // A connection that breaks also emits an error, which would end the process if nobody listened.
    client.on('error', noop);
    let discard = false;
    try {
      return [await send(client, config, limit, this.#deadline)].flat().at(-1) as SqlResult;
    } catch (error) {
      // After a failover, a new connection may reach the new primary.
      discard = (error as Partial<Pg.DatabaseError>).severity !== 'ERROR' || isReadOnly(error);
      throw error;
    } finally {
      client.off('error', noop).release(discard);
    }
  }
}
