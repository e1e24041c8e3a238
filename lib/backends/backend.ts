// The interface that every storage backend implements, and how to tell a store that refuses writes from one that is down.
import { codeOf, messageOf } from '../common/errors';

/**
 * A store of bytes. Everything else (values, versions, counters, locks, tags, pages, deadlines) is built
 * on these few calls. A call that cannot reach the store rejects.
 *
 * Keys are 1 to 250 characters of printable ASCII without spaces. A `ttl` is whole milliseconds above
 * zero, or `Infinity`. An entry whose `ttl` has passed is absent to every call.
 */
export interface Backend {
  /** The value of each key, in order; `undefined` for one that is absent. */
  getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]>;

  /** Stores a value. `false` means that the store would not take it, because of its size for example. */
  set(key: string, value: Buffer, ttl: number): Promise<boolean>;

  /**
   * An atomic compare-and-swap across processes: replaces the entry with `value` if it equals `expected`, and
   * returns whether it did. Either may be `undefined`, meaning absent, but never both.
   */
  swap(key: string, expected: Buffer | undefined, value: Buffer | undefined, ttl: number): Promise<boolean>;

  /** Removes an entry, and returns whether there was one. */
  delete(key: string): Promise<boolean>;

  /**
   * Removes the keys in a namespace: the start of a key, up to and including its second colon. Without
   * this call `cache.clear()` still works, but the entries take up room until the store evicts them.
   */
  clear?(namespace: string): Promise<void>;

  /** Closes the connections. A later call opens them again. */
  close?(): Promise<void>;

  /** Called when a call has missed its deadline: the connection that it used may be stuck. */
  abandon?(): void;

  /** Like `getMany`, but may lag behind. Never used for anything that expiry or a counter rests on. */
  getManyFromReplica?: ((keys: readonly string[]) => Promise<(Buffer | undefined)[]>) | undefined;

  /** The size of the largest value that the store takes. Larger ones are stored in pieces. */
  readonly maxValueSize?: number;
}

/** Keys that start with this are locks, which a store that culls must leave alone. */
export const LOCK_PREFIX = 'cp-lock:';

/** How long a call that visits every entry may take, in milliseconds. */
export const BULK_DEADLINE = 120_000;

export function isBackend(value: unknown): value is Backend {
  const methods = value as Record<string, unknown> | null | undefined;
  return ['getMany', 'set', 'swap', 'delete'].every((name) => typeof methods?.[name] === 'function');
}

// The codes are those of the file system and of PostgreSQL. Redis, memcached and SQLite are told by message.
const FULL =
  /^(ENOSPC|EDQUOT|53100) |\bOOM command|memcached answered: Out of memory|database or disk is full/;
const READ_ONLY = /^(EROFS|25006) |\bREADONLY |readonly database/;
const FORBIDDEN = /^(EACCES|EFBIG|42501) |\b(MISCONF|NOREPLICAS|NOPERM) /;

const textOf = (error: unknown): string => `${String(codeOf(error))} ${messageOf(error)}`;

/** Whether a write failed for want of memory or disk space. */
export const isFull = (error: unknown): boolean => FULL.test(textOf(error));

/** Whether a write failed because the store is read-only, as a former primary is after a failover. */
export const isReadOnly = (error: unknown): boolean => READ_ONLY.test(textOf(error));

/** Whether a write failed for a reason that does not affect reads. */
export function isRefusal(error: unknown): boolean {
  return FORBIDDEN.test(textOf(error)) || isFull(error) || isReadOnly(error);
}
