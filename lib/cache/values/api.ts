// The public types of the low-level cache.
import type { Duration } from '../../common/errors';

/** Which version of a key a call means. Default: the cache's own. */
export interface VersionOptions {
  version?: number;
}

/** How a value is to be stored. */
export interface WriteOptions extends VersionOptions {
  /** Default: the cache's own. */
  timeout?: Duration;
  /** `expireTags` with any of these removes the value, and every page that was made from it. */
  tags?: string | readonly string[];
}

/** How `getOrSet` stores a value, and when it computes it again. */
export interface GetOrSetOptions extends WriteOptions {
  /** A value that is older than this date is computed again. */
  changedAt?: Date;
}

/** How `incr` and `decr` treat a missing key. */
export interface CounterOptions extends VersionOptions {
  /** The number that a missing key counts from. Without it, a missing key is an error. */
  initial?: number;
  /** The timeout of a key that the call creates. Default: the cache's own. */
  timeout?: Duration;
}

/** How a lock is taken. */
export interface LockOptions extends VersionOptions {
  /** When the lock lapses, even if its holder has not finished. Default 60 seconds. */
  timeout?: Duration;
  /** Whether to wait for a lock that is held. Default `true`. */
  blocking?: boolean;
  /** How long to wait. Default: until it is free. */
  blockingTimeout?: Duration;
}

/** A value with its creation and expiry times. */
export interface CacheEntry<T = unknown> {
  value: T;
  createdAt: Date;
  /** `null` for a value that is kept until it is deleted. */
  expiresAt: Date | null;
}

/**
 * A cache of values. It preserves what `structuredClone` preserves, and each read returns a copy. Within a
 * process, calls on one key take effect in the order in which they were made.
 *
 * When the store fails, reads are misses and writes return `false`. Calls that must not fail unnoticed
 * reject instead: `delete`, `deleteMany`, `clear`, `incr`, `decr`, the version calls and `lock`.
 */
export interface Cache {
  /** The value, or `options.default`. */
  get<T = unknown>(key: string, options: VersionOptions & { default: T }): Promise<T>;
  /** The value, or `undefined`. */
  get<T = unknown>(key: string, options?: VersionOptions): Promise<T | undefined>;
  /** The value with its creation and expiry times, or `undefined`. */
  getEntry<T = unknown>(key: string, options?: VersionOptions): Promise<CacheEntry<T> | undefined>;
  /** Whether there is a value. */
  has(key: string, options?: VersionOptions): Promise<boolean>;
  /** The values that were found, by key. */
  getMany<T = unknown>(keys: Iterable<string>, options?: VersionOptions): Promise<Map<string, T>>;
  /**
   * Returns the cached value, or stores and returns the given or computed one. Concurrent callers share one
   * computation.
   */
  getOrSet<T>(
    key: string,
    value: T | (() => T | PromiseLike<T>),
    timeout?: Duration | GetOrSetOptions,
  ): Promise<T>;

  /** Stores a value, and returns whether that took effect. A timeout of zero removes the old value. */
  set(key: string, value: unknown, timeout?: Duration | WriteOptions): Promise<boolean>;
  /** Stores a value unless the key has one. Of concurrent calls from any process, only one returns `true`. */
  add(key: string, value: unknown, timeout?: Duration | WriteOptions): Promise<boolean>;
  /** Stores an object's properties, a `Map` or a list of pairs, and returns the keys that failed. */
  setMany(
    entries: Readonly<Record<string, unknown>> | Iterable<readonly [string, unknown]>,
    timeout?: Duration | WriteOptions,
  ): Promise<string[]>;
  /** Gives a value a new timeout, and returns whether there was one. */
  touch(key: string, timeout?: Duration | WriteOptions): Promise<boolean>;

  /** Removes a value, and returns whether there was one. */
  delete(key: string, options?: VersionOptions): Promise<boolean>;
  /** Removes several values. */
  deleteMany(keys: Iterable<string>, options?: VersionOptions): Promise<void>;
  /** Removes this cache's values and pages, and spares other prefixes on the same store. */
  clear(): Promise<void>;

  /** Adds to a number atomically across processes, and keeps its expiry. A missing key needs `initial`. */
  incr(key: string, delta?: number, options?: CounterOptions): Promise<number>;
  /** Subtracts from a number, as `incr` adds. It may go below zero. */
  decr(key: string, delta?: number, options?: CounterOptions): Promise<number>;
  /** Moves a value to the next version, and returns that version. Rejects on a missing key. */
  incrVersion(key: string, options?: VersionOptions): Promise<number>;
  /** Moves a value to the previous version, and returns that version. Rejects on a missing key. */
  decrVersion(key: string, options?: VersionOptions): Promise<number>;

  /** Runs `work` under a lock that only its holder can release. Rejects if the lock cannot be had. */
  lock<T>(key: string, options: LockOptions, work: () => T | PromiseLike<T>): Promise<T>;
  /** Runs `work` under a lock, with the default options. */
  lock<T>(key: string, work: () => T | PromiseLike<T>): Promise<T>;

  /** Closes the connections that the cache opened. A later call opens them again. */
  close(): Promise<void>;
}
