// The PostgreSQL dialect, on a pool of our own or on the pool or client of the app.
import type * as Pg from 'pg';
import { codeOf } from '../../common/errors';
import { BULK_DEADLINE } from '../backend';
import type { TimeLimits } from '../handshakes';
import { loadPeer } from '../peer';
import { unwatched } from './own-tables';
import { isPool, OwnPool, queryPool } from './postgres-pool';
import type { SqlDriver, SqlResult, SqlRow, SqlValue } from './sql';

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

/** PostgreSQL, through the user's pool or through one that is opened on use. */
export class PostgresDriver implements SqlDriver {
  readonly now = '(extract(epoch from statement_timestamp()) * 1000)::bigint';
  readonly keyType = 'TEXT COLLATE "C"';
  readonly bytesType = 'BYTEA';
  readonly #pool: () => PostgresPool;
  readonly #deadline: number;
  #owned: OwnPool | undefined;

  constructor(source: PostgresPool | { url: string; options: object }, limits: TimeLimits) {
    this.#deadline = limits.deadline;
    if (isPostgresPool(source)) {
      this.#pool = () => source;
      return;
    }
    const library = loadPeer('pg', 'a PostgreSQL cache') as typeof Pg;
    const config = { connectionString: source.url, ...source.options };
    this.#pool = () => (this.#owned ??= new OwnPool(library, config, limits.connect)).pool;
  }

  /** Selects bytes as hexadecimal text, because pg corrupts them in its binary mode. */
  selectBytes(expression: string): string {
    return `encode(${expression}, 'hex')`;
  }

  async close(): Promise<void> {
    const pool = this.#owned;
    this.#owned = undefined;
    await pool?.close();
  }

  async query(sql: string, values: SqlValue[], bulk: boolean): Promise<SqlResult> {
    let place = 0;
    const config = { text: sql.replaceAll('?', () => `$${++place}`), values, types: AS_TEXT };
    const limit = bulk ? BULK_DEADLINE : this.#deadline;
    const giveUp = performance.now() + limit;
    const pool = this.#pool();
    for (;;) {
      try {
        if (isPool(pool)) return await queryPool(pool, config, limit, this.#deadline);
        // A single client is one connection at most, and may be in a transaction whose settings are the app's.
        // In pipeline mode pg ends a query that times out by destroying the connection.
        const timed = { ...config, query_timeout: limit };
        return await pool.query((pool as { pipeline?: boolean }).pipeline ? config : timed);
      } catch (error) {
        if (!CONFLICTS.includes(codeOf(error)) || performance.now() > giveUp) throw error;
      }
    }
  }
}
