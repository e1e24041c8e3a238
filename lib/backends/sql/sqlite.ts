// The SQLite dialect, on a file that we open or on a database of the app.
import { closeSync, existsSync, openSync, statfsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { types } from 'node:util';
import { noop } from '../../common/async';
import { messageOf } from '../../common/errors';
import { getOrInsert } from '../../common/state';
import { isFull } from '../backend';
import { loadPeer } from '../connecting';
import { handOver, makeDirectory } from '../file/ownership';
import type { SqlDriver, SqlResult, SqlRow, SqlValue } from './sql';

/** The part of a better-sqlite3 or `node:sqlite` database that we use. */
export interface SqliteDatabase {
  prepare(sql: string): unknown;
  exec(sql: string): unknown;
  close(): unknown;
}

interface Statement {
  all(...values: SqlValue[]): SqlRow[];
  run(...values: SqlValue[]): { changes: number | bigint };
  setReturnArrays?(enabled: boolean): void;
}

type Opener = new (path: string) => SqliteDatabase;

export function isSqliteDatabase(value: unknown): value is SqliteDatabase {
  const database = value as Partial<SqliteDatabase> | null | undefined;
  return typeof database?.prepare === 'function' && typeof database.exec === 'function';
}

/** Whether a database gives its rows later, to a callback or a promise. */
export function isAsynchronous(database: SqliteDatabase): boolean {
  // sqlite3 is told by a method of its own, because a trial statement would keep it from closing.
  if ('each' in database) return true;
  try {
    const statement = database.prepare('SELECT 1');
    const rows: unknown = types.isPromise(statement) ? statement : (statement as Statement).all();
    if (types.isPromise(rows)) rows.catch(noop);
    return !Array.isArray(rows);
  } catch {
    // It is not open yet, or is locked.
    return false;
  }
}

function loadSqlite(): Opener {
  // Node 20 before 20.16 has no `getBuiltinModule`.
  const runtime = process as { getBuiltinModule?(id: string): { DatabaseSync: Opener } | undefined };
  const builtIn = runtime.getBuiltinModule?.('node:sqlite')?.DatabaseSync;
  return builtIn ?? (loadPeer('better-sqlite3', 'SQLite before Node 22.13', 'better-sqlite3@12') as Opener);
}

function create(path: string): void {
  // Opening and closing a file that exists would drop the locks that SQLite holds on it.
  if (existsSync(path)) return;
  makeDirectory(dirname(path));
  closeSync(openSync(path, 'a', 0o600));
  // SQLite itself gives the -wal and -shm files the owner of the database.
  handOver([path], dirname(path));
}

function open(Database: Opener, path: string): SqliteDatabase {
  // Opening would create it, so a mistyped path would leave an empty database behind.
  if (!existsSync(path)) throw new Error('no such table, as there is no database');
  const database = new Database(path);
  try {
    database.exec('PRAGMA busy_timeout = 0; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL');
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

// Bytes of the disk that the database leaves free. Even a delete is first written to SQLite's log, which
// grows to about 4 MB, and copying that into the database may take as much again.
const RESERVE = 16 * 1024 * 1024;
// In bytes. The write-ahead log keeps its size after a checkpoint, and on a full disk a delete has only that space.
const MIN_LOG_SIZE = 256 * 1024;
const NO_PAGE_LIMIT = 2 ** 32 - 2;

/** SQLite, through the user's database or through a file that is opened on use. */
export class SqliteDriver implements SqlDriver {
  readonly now = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER)";
  readonly keyType = 'TEXT';
  readonly bytesType = 'BLOB';
  readonly #database: () => SqliteDatabase;
  /** Only for a database of our own. */
  readonly #path: string | undefined;
  readonly #deadline: number;
  readonly #statements = new Map<string, Statement>();
  #owned: SqliteDatabase | undefined;
  #isCapped = false;

  constructor(source: SqliteDatabase | string, deadline: number) {
    this.#deadline = deadline;
    if (typeof source === 'string') {
      const Database = loadSqlite();
      this.#path = source;
      this.#database = () => (this.#owned ??= open(Database, source));
    } else this.#database = () => source;
  }

  selectBytes(expression: string): string {
    return expression;
  }

  /** Retries while the database is locked. SQLite's own `busy_timeout` would block the event loop. */
  async query(sql: string, values: SqlValue[]): Promise<SqlResult> {
    if (this.#path && sql.startsWith('CREATE')) create(this.#path);
    const giveUp = performance.now() + this.#deadline;
    for (;;) {
      try {
        if (sql.startsWith('SELECT')) return { rows: this.#prepare(sql).all(...values), rowCount: null };
        return { rows: [], rowCount: Number(this.#change(this.#prepare(sql), values).changes) };
      } catch (error) {
        if (!messageOf(error).includes('database is locked') || performance.now() > giveUp) throw error;
      }
      await sleep(Math.random() * 4);
    }
  }

  close(): Promise<void> {
    this.#statements.clear();
    this.#owned?.close();
    this.#owned = undefined;
    return Promise.resolve();
  }

  #change(statement: Statement, values: SqlValue[]): ReturnType<Statement['run']> {
    const stores = values.some((value) => Buffer.isBuffer(value));
    if (stores && this.#path) this.#keepReserve(dirname(this.#path));
    try {
      return statement.run(...values);
    } catch (error) {
      if (!isFull(error) || !this.#checkpoint()) throw error;
      return statement.run(...values);
    } finally {
      // Left to grow, the log would take the reserve of a small disk.
      if (stores && this.#isCapped && this.#logSize() >= MIN_LOG_SIZE) this.#checkpoint();
    }
  }

  /** Caps the size of our own database on a disk that is filling up, while there is still room to cull. */
  #keepReserve(directory: string): void {
    const { bavail, blocks, bsize } = statfsSync(directory);
    const spare = bavail * bsize - Math.min(RESERVE, (blocks * bsize) / 2);
    // Some file systems give no size.
    const isTight = blocks > 0 && spare < 4 * RESERVE;
    if (!isTight && !this.#isCapped) return;
    const pragma = (name: string): number => Number(this.#prepare(`PRAGMA ${name}`).all()[0]?.[name]);
    // Half, because a new page takes room in the log as well.
    const pages = pragma('page_count') + Math.max(0, Math.floor(spare / 2 / pragma('page_size')));
    this.#database().exec(`PRAGMA max_page_count = ${isTight ? pages : NO_PAGE_LIMIT}`);
    this.#isCapped = isTight;
  }

  #logSize(): number {
    // Ask SQLite for the path, because the log is next to the real file, not next to a symbolic link to it.
    const file = String(this.#prepare('PRAGMA database_list').all()[0]?.file);
    return statSync(`${file}-wal`, { throwIfNoEntry: false })?.size ?? 0;
  }

  /** Copies the log of our own database into it, so that the next change can reuse the log's room. */
  #checkpoint(): boolean {
    try {
      this.#owned?.exec('PRAGMA wal_checkpoint(PASSIVE)');
      return this.#owned !== undefined;
    } catch {
      // The log is still whole, and a change that finds no room reports the cause.
      return false;
    }
  }

  #prepare(sql: string): Statement {
    return getOrInsert(this.#statements, sql, () => {
      const statement = this.#database().prepare(sql) as Statement;
      statement.setReturnArrays?.(false);
      return statement;
    });
  }
}
