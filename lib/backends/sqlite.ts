// The SQLite dialect, on a file that we open or on a database of the app.
import { closeSync, existsSync, openSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../common/errors';
import { handOver, makeDirectory, ownerToKeep } from './ownership';
import { loadPeer } from './peer';
import type { SqlDriver, SqlRow, SqlValue } from './sql';

/** A database of better-sqlite3 or of `node:sqlite`, by the calls that we make. */
export interface SqliteDatabase {
  prepare(sql: string): unknown;
  exec(sql: string): unknown;
  close(): unknown;
}

interface Statement {
  all(...values: SqlValue[]): SqlRow[];
  run(...values: SqlValue[]): { changes: number | bigint };
}

type Opener = new (path: string) => SqliteDatabase;

export function isSqliteDatabase(value: unknown): value is SqliteDatabase {
  return typeof (value as Partial<SqliteDatabase> | null | undefined)?.prepare === 'function';
}

function loadSqlite(): Opener {
  // Node 20 before 20.16 has no `getBuiltinModule`.
  const runtime = process as { getBuiltinModule?(id: string): { DatabaseSync: Opener } | undefined };
  const builtIn = runtime.getBuiltinModule?.('node:sqlite')?.DatabaseSync;
  return builtIn ?? (loadPeer('better-sqlite3', 'SQLite before Node 22.13', 'better-sqlite3@12') as Opener);
}

// Bytes of the disk that the database leaves free. Even a delete is first written to SQLite's log, which
// grows to about 4 MB, and copying that into the database may take as much again.
const RESERVE = 16 * 1024 * 1024;
const NO_PAGE_LIMIT = 2 ** 32 - 2;

class MissingDatabase extends Error {}

/** SQLite, through the user's database or through a file that is opened on use. */
export class SqliteDriver implements SqlDriver {
  readonly now = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER)";
  readonly keyType = 'TEXT';
  readonly bytesType = 'BLOB';
  readonly #source: SqliteDatabase | { path: string; Database: Opener };
  readonly #deadline: number;
  readonly #statements = new Map<string, Statement>();
  #owned: SqliteDatabase | undefined;
  #isCapped = false;

  constructor(source: SqliteDatabase | string, deadline: number) {
    this.#source = typeof source === 'string' ? { path: source, Database: loadSqlite() } : source;
    this.#deadline = deadline;
  }

  selectBytes(expression: string): string {
    return expression;
  }

  readBytes(column: unknown): Buffer {
    // SQLite lets a column hold any type. What is not bytes reads as a damaged record.
    if (!ArrayBuffer.isView(column)) return Buffer.alloc(0);
    return Buffer.from(column.buffer, column.byteOffset, column.byteLength);
  }

  select(sql: string, values: SqlValue[]): Promise<SqlRow[]> {
    return this.#whenFree(() => this.#prepare(sql).all(...values));
  }

  change(sql: string, values: SqlValue[]): Promise<number> {
    return this.#whenFree(() => {
      const statement = this.#prepare(sql);
      if (values.some((value) => Buffer.isBuffer(value))) this.#keepReserve();
      return Number(statement.run(...values).changes);
    });
  }

  async define(sql: string): Promise<void> {
    // Opening and closing a file that exists would drop the locks that SQLite holds on it.
    if (!isSqliteDatabase(this.#source) && !existsSync(this.#source.path)) {
      const { path } = this.#source;
      makeDirectory(dirname(path));
      closeSync(openSync(path, 'a', 0o600));
      // SQLite itself gives the -wal and -shm files the owner of the database.
      handOver(path, ownerToKeep(dirname(path)));
    }
    await this.#whenFree(() => this.#database().exec(sql));
  }

  isMissingTable(error: unknown): boolean {
    return error instanceof MissingDatabase || messageOf(error).includes('no such table');
  }

  close(): Promise<void> {
    this.#statements.clear();
    this.#owned?.close();
    this.#owned = undefined;
    return Promise.resolve();
  }

  #database(): SqliteDatabase {
    if (isSqliteDatabase(this.#source)) return this.#source;
    if (this.#owned) return this.#owned;
    // Opening would create it, so a mistyped path would leave an empty database behind.
    if (!existsSync(this.#source.path)) throw new MissingDatabase();
    const database = new this.#source.Database(this.#source.path);
    try {
      database.exec('PRAGMA busy_timeout = 0; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL');
    } catch (error) {
      database.close();
      throw error;
    }
    return (this.#owned = database);
  }

  /** Caps the size of our own database on a disk that is filling up, while there is still room to cull. */
  #keepReserve(): void {
    if (isSqliteDatabase(this.#source)) return;
    const { bavail, blocks, bsize } = statfsSync(dirname(this.#source.path));
    const spare = bavail * bsize - Math.min(RESERVE, (blocks * bsize) / 2);
    // Some file systems give no size.
    const isTight = blocks > 0 && spare < 4 * RESERVE;
    if (!isTight && !this.#isCapped) return;
    const pragma = (name: string): number => Number(this.#prepare(`PRAGMA ${name}`).all()[0]?.[name]);
    const pages = pragma('page_count') + Math.max(0, Math.floor(spare / pragma('page_size')));
    this.#database().exec(`PRAGMA max_page_count = ${isTight ? pages : NO_PAGE_LIMIT}`);
    this.#isCapped = isTight;
  }

  #prepare(sql: string): Statement {
    const statement = this.#statements.get(sql) ?? (this.#database().prepare(sql) as Statement);
    this.#statements.set(sql, statement);
    return statement;
  }

  /** SQLite's own way to wait for another process would block the event loop. */
  async #whenFree<T>(work: () => T): Promise<T> {
    const giveUp = performance.now() + this.#deadline;
    for (;;) {
      try {
        return work();
      } catch (error) {
        if (!messageOf(error).includes('database is locked') || performance.now() > giveUp) throw error;
      }
      await sleep(Math.random() * 4);
    }
  }
}
