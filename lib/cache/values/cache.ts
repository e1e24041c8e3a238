// The low-level cache: the methods of `Cache`.
import { MIN_PROBATION } from '../../backends/memory/frequency-cache';
import { allOrThrow, Semaphore, tracked } from '../../common/async';
import { CacheError, checkFunction, isObject, show, type Duration } from '../../common/errors';
import { shareClass } from '../../common/state';
import { lockKey } from '../config/keys';
import type { CacheCore } from '../core/core';
import { MAX_KEYS } from '../store/batcher';
import { orIfDown } from '../store/store';
import type {
  Cache,
  CacheEntry,
  CounterOptions,
  GetOrSetOptions,
  LockOptions,
  VersionOptions,
  WriteOptions,
} from './api';
import { Call } from './arguments';
import { getOrSet } from './get-or-set';
import { pack } from './packing';
import { ValueSlot, type Live } from './values';
import { count, move, prolong, put, putIfAbsent } from './writes';

type Timeout = Duration | WriteOptions;

const WRITES_AT_ONCE = 16;
const COUNTER_OPTIONS = ['initial', 'timeout'];

/** A key that is being cleared is a miss at once, as emptying a large store takes long. */
const find = async (slot: ValueSlot): Promise<Live | undefined> =>
  slot.place.order.isBeingCleared(slot.key) ? undefined : (await slot.lookUp())?.live;

/** The low-level API. It calls `core` on every call, so it follows a cache that is reconfigured. */
export class ValueCache implements Cache {
  constructor(readonly core: () => CacheCore) {
    Object.defineProperty(this, 'core', { enumerable: false });
  }

  async get<T>(key: string, options?: VersionOptions & { default?: T }): Promise<T> {
    const live = await find(this.#slot(key, 'get', options, ['default']));
    return (live ? live.value : options?.default) as T;
  }

  async getEntry<T>(key: string, options?: VersionOptions): Promise<CacheEntry<T> | undefined> {
    const live = await find(this.#slot(key, 'getEntry', options));
    if (!live) return undefined;
    const expiresAt = live.expiresAt === Infinity ? null : new Date(live.expiresAt);
    return { value: live.value as T, createdAt: new Date(live.createdAt), expiresAt };
  }

  async has(key: string, options?: VersionOptions): Promise<boolean> {
    return (await find(this.#slot(key, 'has', options))) !== undefined;
  }

  async getMany<T>(keys: Iterable<string>, options?: VersionOptions): Promise<Map<string, T>> {
    // One batch's worth at a time, so that other reads can run in between.
    const slots = this.#slots(keys, 'getMany', options, MAX_KEYS);
    const found = await Promise.all(slots.map(find));
    const values = new Map<string, T>();
    slots.forEach(({ name }, index) => found[index] && values.set(name, found[index].value as T));
    return values;
  }

  async getOrSet<T>(key: string, value: unknown, timeout?: Duration | GetOrSetOptions): Promise<T> {
    const slot = new ValueSlot(this.#writing('getOrSet', timeout, 'changedAt'), key);
    return (await getOrSet(slot, typeof value === 'function' ? (value as () => unknown) : () => value)) as T;
  }

  async set(key: string, value: unknown, timeout?: Timeout): Promise<boolean> {
    const slot = new ValueSlot(this.#writing('set', timeout), key);
    return tracked(put(slot, pack(value, slot)));
  }

  async add(key: string, value: unknown, timeout?: Timeout): Promise<boolean> {
    const slot = new ValueSlot(this.#writing('add', timeout), key);
    return orIfDown(tracked(putIfAbsent(slot, pack(value, slot))), false);
  }

  async setMany(entries: unknown, timeout?: Timeout): Promise<string[]> {
    const call = this.#writing('setMany', timeout);
    const limit = new Semaphore(WRITES_AT_ONCE);
    // All are checked first, so that a bad one leaves the cache as it was.
    const writes = call.entries(entries).map(([key, value]) => {
      const slot = new ValueSlot(call, key, limit);
      return { slot, bytes: pack(value, slot) };
    });
    const sets = writes.map(({ slot, bytes }) => put(slot, bytes, writes.length > MIN_PROBATION));
    const stored = await tracked(Promise.all(sets));
    return writes.filter((_, index) => !stored[index]).map(({ slot }) => slot.name);
  }

  async touch(key: string, timeout?: Timeout): Promise<boolean> {
    return orIfDown(tracked(prolong(new ValueSlot(this.#writing('touch', timeout), key))), false);
  }

  async delete(key: string, options?: VersionOptions): Promise<boolean> {
    return tracked(this.#slot(key, 'delete', options).delete());
  }

  async deleteMany(keys: Iterable<string>, options?: VersionOptions): Promise<void> {
    const slots = this.#slots(keys, 'deleteMany', options, WRITES_AT_ONCE);
    await tracked(allOrThrow(slots.map((slot) => slot.inTurn('overwrite', () => slot.remove()))));
  }

  async clear(): Promise<void> {
    await tracked(this.core().clear());
  }

  async incr(key: string, delta = 1, options?: CounterOptions): Promise<number> {
    return tracked(count(this.#slot(key, 'incr', options, COUNTER_OPTIONS), delta, 1));
  }

  async decr(key: string, delta = 1, options?: CounterOptions): Promise<number> {
    return tracked(count(this.#slot(key, 'decr', options, COUNTER_OPTIONS), delta, -1));
  }

  async incrVersion(key: string, options?: VersionOptions): Promise<number> {
    return tracked(move(this.#slot(key, 'incrVersion', options), 1));
  }

  async decrVersion(key: string, options?: VersionOptions): Promise<number> {
    return tracked(move(this.#slot(key, 'decrVersion', options), -1));
  }

  async lock<T>(key: string, second: LockOptions | (() => T), third?: () => T): Promise<Awaited<T>> {
    const [options, work] = typeof second === 'function' ? [{}, second] : [second, third as () => T];
    const slot = this.#slot(key, 'lock', options, ['timeout', 'blocking', 'blockingTimeout']);
    const { call, place, shard } = slot;
    checkFunction(work, `${call.name}: the last argument`);
    const { ttl, patience } = call.lockTimes();
    const release = await place.locks.acquire(shard.store, lockKey('lock', slot.key), ttl, patience);
    if (!release) throw new CacheError('CACHEPAGE_LOCKED', `${call.name}: the lock ${show(key)} is held`);
    try {
      return await work();
    } finally {
      await release();
    }
  }

  async close(): Promise<void> {
    await this.core().close();
  }

  #slot(key: string, method: string, options: VersionOptions | undefined, known?: string[]): ValueSlot {
    return new ValueSlot(new Call(this.core(), method, options, known), key);
  }

  /** For a call on many keys, which sends `atOnce` of them to a shared store at a time. */
  #slots(keys: unknown, method: string, options: VersionOptions | undefined, atOnce: number): ValueSlot[] {
    const call = new Call(this.core(), method, options);
    const limit = call.core.isLocal ? undefined : new Semaphore(atOnce);
    return call.keys(keys).map((key) => new ValueSlot(call, key, limit));
  }

  /** For a call whose last argument is a duration or `{ timeout, version, tags }`. */
  #writing(method: string, timeout: Timeout | undefined, ...known: string[]): Call {
    const options = isObject(timeout) ? timeout : { timeout: timeout as Duration };
    return new Call(this.core(), method, options, ['timeout', 'tags', ...known]);
  }
}

shareClass('ValueCache', ValueCache);
