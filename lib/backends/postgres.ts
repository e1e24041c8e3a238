import type * as Pg from 'pg';
import { noop } from '../common/async';
import { codeOf } from '../common/errors';
import { BULK_DEADLINE } from './backend';
import { loadPeer } from './peer';
import type { SqlDriver, SqlRow, SqlValue } from './sql';

/** A pg `Pool` or `Client`, by the call that we make. */
export interface PostgresPool {
  query(config: { text: string; values: unknown[] }): Promise<{ rows: SqlRow[]; rowCount: number | null }>;
}

export function isPostgresPool(value: unknown): value is PostgresPool {
  return typeof (value as Partial<PostgresPool> | null | undefined)?.query === 'function';
}

/** PostgreSQL, through the user's pool or through one that is opened on use. */
export class PostgresDriver implements SqlDriver {
  readonly now = '(extract(epoch from statement_timestamp()) * 1000)::bigint';
  readonly keyType = 'TEXT COLLATE "C"';
  readonly bytesType = 'BYTEA';
  readonly #pool: () => PostgresPool;
  readonly #deadline: number;
  #owned: Pg.Pool | undefined;

  constructor(source: PostgresPool | { url: string; options: object }, deadline: number) {
    this.#deadline = deadline;
    if (isPostgresPool(source)) {
      this.#pool = () => source;
      return;
    }
    const { Pool } = loadPeer('pg', 'a PostgreSQL cache') as typeof Pg;
    const defaults = { allowExitOnIdle: true, connectionTimeoutMillis: deadline };
    // An idle connection that breaks is an 'error' event, which would end the process if nobody listened.
    const open = (): Pg.Pool =>
      new Pool({ connectionString: source.url, ...defaults, ...source.options }).on('error', noop);
    this.#pool = () => (this.#owned ??= open());
  }

  async select(sql: string, values: SqlValue[], bulk = false): Promise<SqlRow[]> {
    return (await this.#query(sql, values, bulk)).rows;
  }

  async change(sql: string, values: SqlValue[], bulk = false): Promise<number> {
    return (await this.#query(sql, values, bulk)).rowCount ?? 0;
  }

  async define(sql: string): Promise<void> {
    await this.#query(sql, [], true);
  }

  isMissingTable(error: unknown): boolean {
    return codeOf(error) === '42P01';
  }

  async close(): Promise<void> {
    const pool = this.#owned;
    this.#owned = undefined;
    await pool?.end();
  }

  #query(sql: string, values: SqlValue[], bulk: boolean): ReturnType<PostgresPool['query']> {
    let place = 0;
    // The timeout makes the pool discard a connection that is stuck.
    const query = {
      text: sql.replaceAll('?', () => `$${++place}`),
      values,
      query_timeout: bulk ? BULK_DEADLINE : this.#deadline,
    };
    return this.#pool().query(query);
  }
}
