// The backend for SQL databases: the statements that both dialects share.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { types } from 'node:util';
import { codeOf, invalid, messageOf } from '../../common/errors';
import { processWide } from '../../common/state';
import { isFull, LOCK_PREFIX, type Backend } from '../backend';
import { CulledStore, FIRST_READ, neededLength, type CullLimits, type Visit } from '../culling';

export type SqlValue = string | number | Buffer | null;
export type SqlRow = Record<string, unknown>;
export type SqlResult = { rows: SqlRow[]; rowCount: number | null };

/** One database, with what its dialect does differently. Statements mark their values with `?`. */
export interface SqlDriver {
  /** The database's clock in milliseconds, as an expression. */
  readonly now: string;
  readonly keyType: string;
  readonly bytesType: string;
  /** How to select an expression whose value is bytes: as they are, or as hexadecimal text. */
  selectBytes(expression: string): string;
  /** `bulk` marks a statement that visits the whole table, and may take longer than the deadline. */
  query(sql: string, values: SqlValue[], bulk: boolean): Promise<SqlResult>;
  close(): Promise<void>;
}

export interface SqlSettings extends CullLimits {
  table: string;
  /** The database's URL without its password, for the message about a missing table. */
  url: string;
  replica?: SqlDriver | undefined;
}

export const DEFAULT_TABLE = 'cachepage';

export function checkTableName(name: unknown, what: string): string {
  if (typeof name === 'string' && /^([a-z_]\w{0,62}\.)?[a-z_]\w{0,62}$/i.test(name)) return name;
  throw invalid(what, 'a name of letters, digits and underscores, with a schema before it if need be', name);
}

const startsWith = (length: number): string => `substr(cache_key, 1, ${length})`;
const NOT_A_LOCK = `${startsWith(LOCK_PREFIX.length)} <> '${LOCK_PREFIX}'`;
const ROWS_AT_ONCE = 250;
const marks = (values: readonly unknown[]): string => values.map(() => '?').join();
const lifetime = (ttl: number): number | null => (ttl === Infinity ? null : ttl);
const isMissingTable = (error: unknown): boolean =>
  codeOf(error) === '42P01' || messageOf(error).includes('no such table');

function readBytes(column: unknown): Buffer {
  if (ArrayBuffer.isView(column)) return Buffer.from(column.buffer, column.byteOffset, column.byteLength);
  // libsql's form of a BLOB.
  if (types.isArrayBuffer(column)) return Buffer.from(column);
  // PostgreSQL's form. SQLite lets a column hold any type, and what is not bytes reads as a damaged record.
  return Buffer.from(String(column), 'hex');
}

/** One row per entry, in PostgreSQL or SQLite. */
export class SqlBackend extends CulledStore implements Backend {
  readonly getManyFromReplica: Backend['getManyFromReplica'];
  readonly table: string;
  readonly #driver: SqlDriver;
  readonly #settings: SqlSettings;
  readonly #table: string;
  readonly #live: string;

  constructor(driver: SqlDriver, settings: SqlSettings, report: (error: unknown) => void) {
    super(settings, report);
    const { table, replica } = settings;
    this.table = table;
    this.#driver = driver;
    this.#settings = settings;
    this.#table = `"${checkTableName(table, 'table').replace('.', '"."')}"`;
    storeTables.add(table.slice(table.indexOf('.') + 1).toLowerCase());
    this.#live = `(entry.expires_at IS NULL OR entry.expires_at > ${driver.now})`;
    this.getManyFromReplica = replica && ((keys) => this.#read(replica, keys));
  }

  /** The statement that makes the table. Culling is rare enough to need no index of its own. */
  get definition(): string {
    return `CREATE TABLE IF NOT EXISTS ${this.#table} (
  cache_key ${this.#driver.keyType} PRIMARY KEY,
  written_at BIGINT NOT NULL,
  expires_at BIGINT,
  value ${this.#driver.bytesType} NOT NULL
)`;
  }

  /** Makes the table, and returns `false` if it was there already. */
  async createTable(): Promise<boolean> {
    try {
      await this.#driver.query(`SELECT 1 FROM ${this.#table} LIMIT 0`, [], false);
      return false;
    } catch (error) {
      if (!isMissingTable(error)) throw error;
    }
    await this.#driver.query(this.definition, [], true);
    return true;
  }

  getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    return this.#read(this.#driver, keys);
  }

  set(key: string, value: Buffer, ttl: number): Promise<boolean> {
    return this.#upsert(key, value, ttl, '');
  }

  swap(key: string, expected: Buffer | undefined, value: Buffer | undefined, ttl: number): Promise<boolean> {
    if (!expected) return this.#upsert(key, value as Buffer, ttl, `WHERE NOT ${this.#live}`);
    const { now } = this.#driver;
    const unchanged = `cache_key = ? AND value = ? AND ${this.#live}`;
    if (!value) return this.#delete(unchanged, [key, expected]);
    const update = `UPDATE ${this.#table} AS entry SET written_at = ${now}, expires_at = ${now} + ?, value = ?`;
    return this.#write(`${update} WHERE ${unchanged}`, [lifetime(ttl), value, key, expected]);
  }

  delete(key: string): Promise<boolean> {
    return this.#delete(`cache_key = ? AND ${this.#live}`, [key]);
  }

  clear(namespace: string): Promise<void> {
    return this.#deleteAll(`${startsWith(namespace.length)} = ?`, [namespace]);
  }

  override async close(): Promise<void> {
    await super.close();
    await Promise.all([this.#driver.close(), this.#settings.replica?.close()]);
  }

  protected async count(): Promise<number> {
    const sql = `SELECT CAST(count(*) AS TEXT) AS total FROM ${this.#table} WHERE ${NOT_A_LOCK}`;
    // Lapsed locks are not counted, so they would never bring on a cull.
    await this.#deleteAll(`NOT ${this.#live} AND NOT ${NOT_A_LOCK}`, []);
    return Number((await this.#query(sql, [], true)).rows[0]?.total);
  }

  protected async survey(visit: Visit): Promise<void> {
    await this.#deleteAll(`NOT ${this.#live}`, []);
    const head = this.#driver.selectBytes('substr(value, 1, CAST(? AS INTEGER))');
    const select = `SELECT cache_key, CAST(written_at AS TEXT) AS written, ${head} AS head FROM ${this.#table}`;
    const page = `${select} WHERE cache_key > ? AND ${NOT_A_LOCK} ORDER BY cache_key LIMIT ${ROWS_AT_ONCE}`;
    const lengthOf = (row: SqlRow): number => neededLength(readBytes(row.head));
    // SQLite is synchronous, so yield, or scanning the table would block the event loop.
    for (let after = ''; ; await nextTurn()) {
      const { rows } = await this.#query(page, [FIRST_READ, after], true);
      const long = rows.filter((row) => lengthOf(row) > FIRST_READ).map((row) => row.cache_key as string);
      const again = `${select} WHERE cache_key IN (${marks(long)})`;
      const longest = Math.max(...rows.map(lengthOf));
      const reread = long.length > 0 ? (await this.#query(again, [longest, ...long], true)).rows : [];
      for (const row of [...rows.filter((row) => lengthOf(row) <= FIRST_READ), ...reread])
        visit(row.cache_key as string, Number(row.written), readBytes(row.head));
      if (rows.length < ROWS_AT_ONCE) return;
      after = rows.at(-1)?.cache_key as string;
    }
  }

  protected async evict(keys: string[]): Promise<void> {
    for (let start = 0; start < keys.length; start += ROWS_AT_ONCE) {
      const some = keys.slice(start, start + ROWS_AT_ONCE);
      await this.#deleteAll(`cache_key IN (${marks(some)})`, some);
      await nextTurn();
    }
  }

  async #read(driver: SqlDriver, keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    if (keys.length === 0) return [];
    const sql = `SELECT cache_key, ${driver.selectBytes('value')} AS value FROM ${this.#table} AS entry
      WHERE cache_key IN (${marks(keys)}) AND ${this.#live}`;
    const { rows } = await this.#query(sql, [...keys], false, driver);
    const found = new Map(rows.map((row) => [row.cache_key, row.value]));
    return keys.map((key) => (found.has(key) ? readBytes(found.get(key)) : undefined));
  }

  async #upsert(key: string, value: Buffer, ttl: number, condition: string): Promise<boolean> {
    await this.beforeWrite(key);
    const { now } = this.#driver;
    const sql = `INSERT INTO ${this.#table} AS entry (cache_key, written_at, expires_at, value)
      VALUES (?, ${now}, ${now} + ?, ?) ON CONFLICT (cache_key) DO UPDATE
      SET written_at = excluded.written_at, expires_at = excluded.expires_at, value = excluded.value
      ${condition}`;
    return this.#write(sql, [key, lifetime(ttl), value]);
  }

  async #write(sql: string, values: SqlValue[]): Promise<boolean> {
    return (await this.withSpace(() => this.#query(sql, values))).rowCount === 1;
  }

  async #delete(condition: string, values: SqlValue[], bulk = false): Promise<boolean> {
    const sql = `DELETE FROM ${this.#table} AS entry WHERE ${condition}`;
    return Boolean((await this.#query(sql, values, bulk)).rowCount);
  }

  /** A delete is first written to the database's log, and on a full disk only a small one may fit. */
  async #deleteAll(condition: string, values: SqlValue[]): Promise<void> {
    for (let limit = Infinity; ; await nextTurn()) {
      const part = `cache_key IN (SELECT cache_key FROM ${this.#table} AS entry WHERE ${condition} LIMIT ${limit})`;
      try {
        if (limit === Infinity) return void (await this.#delete(condition, values, true));
        // PostgreSQL tests only the outer condition again on a row that is renewed meanwhile.
        if (!(await this.#delete(`${condition} AND ${part}`, [...values, ...values], true))) return;
      } catch (error) {
        if (limit === 1 || !isFull(error)) throw error;
        limit = Math.min(ROWS_AT_ONCE, Math.ceil(limit / 2));
      }
    }
  }

  async #query(sql: string, values: SqlValue[], bulk = false, driver = this.#driver): Promise<SqlResult> {
    try {
      return await driver.query(sql, values, bulk);
    } catch (cause) {
      if (!isMissingTable(cause)) throw cause;
      const command = `npx cachepage createcachetable --cache '${this.#settings.url}?table=${this.table}'`;
      throw new Error(`the table ${this.table} does not exist. Run: ${command}`, { cause });
    }
  }
}

// A watch on the database leaves the stores' own tables and connections alone.

/** In lower case, and without a schema. A name is never removed, because a closed store opens again on its next call. */
export const storeTables = processWide('store tables', () => new Set<string>());

/** The cache's own pg pools and clients, and the `types` that mark its queries on the app's. */
export const unwatched = processWide('unwatched', () => new WeakSet<object>());
