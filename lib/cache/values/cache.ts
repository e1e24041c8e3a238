// The low-level cache: the methods of `Cache`.
import { MIN_PROBATION } from '../../backends/memory/frequency-cache';
import { mapLimit } from '../../common/async';
import { tracked } from '../../common/background-work';
import { checkFunction } from '../../common/checks';
import type { Duration } from '../../common/duration';
import { CacheError, invalid, show } from '../../common/errors';
import { processWide, shareClass } from '../../common/process-wide';
import type { Cache, CacheEntry, GetOrSetOptions, LockOptions, VersionOptions, WriteOptions } from './api';
import { Call } from './arguments';
import { MAX_KEYS } from '../store/batcher';
import type { CacheCore } from '../core/core';
import { getOrSet } from './get-or-set';
import { lockKey } from '../config/keys';
import { mergeTokenSets } from '../expiry/expiry-tracker';
import { acquireLock } from '../store/lock';
import { tagsAmong } from '../expiry/names';
import { orIfDown } from '../store/store';
import { isOutdated, noteTags } from '../expiry/tag-scope';
import { pack } from './packing';
import type { Reading, ValueSlot } from './values';

type Timeout = Duration | WriteOptions;

const WRITES_AT_ONCE = 16;

const missingKey = (call: Call, key: string): CacheError =>
  new CacheError('CACHEPAGE_MISSING_KEY', `${call.name}: the key ${show(key)} was not found`);

async function find(slot: ValueSlot): Promise<Reading['live']> {
  return (await orIfDown(slot.read(true), undefined))?.live;
}

async function put(call: Call, slot: ValueSlot, bytes: Buffer): Promise<boolean> {
  const createdAt = Date.now();
  const expiresAt = call.expiresAt(createdAt);
  const tags = call.tags();
  noteTags(tags);
  const keeps = expiresAt > createdAt;
  const tokenSet = keeps ? await slot.acquireTokens(tags, expiresAt) : undefined;
  if (tokenSet && !(await isOutdated(slot, tags)))
    return slot.write({ bytes, createdAt, expiresAt, tokenSet });
  await slot.remove();
  return !keeps;
}

async function putOneOfMany(call: Call, slot: ValueSlot, bytes: Buffer, count: number): Promise<boolean> {
  const isStored = await orIfDown(put(call, slot, bytes), false);
  // A full memory store evicts unread entries first. Read this one, or the rest of its batch would evict it.
  if (slot.shard.store.isLocal && count > MIN_PROBATION) await slot.shard.store.backend.getMany([slot.key]);
  return isStored;
}

async function putIfAbsent(call: Call, slot: ValueSlot, bytes: Buffer): Promise<boolean> {
  const tags = call.tags();
  noteTags(tags);
  const reading = await slot.read();
  if (reading.live) return false;
  const createdAt = Date.now();
  const expiresAt = call.expiresAt(createdAt);
  if (expiresAt <= createdAt) return true;
  const tokenSet = await slot.acquireTokens(tags, expiresAt);
  if (!tokenSet || (await isOutdated(slot, tags))) return false;
  const entry = { bytes, createdAt, expiresAt, tokenSet };
  if (await slot.replace(reading, entry)) return true;
  // The swap also fails if an invalid entry was evicted after it was read, so retry against an empty key.
  return reading.raw !== undefined && slot.replace({ raw: undefined, live: undefined }, entry);
}

async function prolong(call: Call, slot: ValueSlot): Promise<boolean> {
  const expiresAt = call.expiresAt();
  const tags = call.tags();
  if (expiresAt <= Date.now()) return slot.removeLive();
  let hasTokens = true;
  const touched = await slot.update(async (live) => {
    // Acquiring the tokens extends their lifetime. The entry keeps its old tokens, so that this cannot undo
    // an expiry that has just happened.
    const tokenSet = await slot.acquireTokens(
      [...new Set([...tagsAmong(Object.keys(live.tokenSet)), ...tags])],
      expiresAt,
    );
    hasTokens = tokenSet !== undefined;
    return tokenSet ? { ...live, expiresAt, tokenSet: mergeTokenSets(tokenSet, live.tokenSet) } : live;
  });
  return touched !== undefined && hasTokens;
}

const resolvers = processWide('cache resolvers', () => new WeakMap<object, () => CacheCore>());

/** The low-level API. It calls `resolve` on every call, so it follows a cache that is reconfigured. */
export class ValueCache implements Cache {
  readonly #resolve: () => CacheCore;

  constructor(resolve: () => CacheCore) {
    this.#resolve = resolve;
    resolvers.set(this, resolve);
  }

  static coreOf(cache: ValueCache): CacheCore {
    return (resolvers.get(cache) as () => CacheCore)();
  }

  async get<T>(key: string, options?: VersionOptions & { default?: T }): Promise<T> {
    const live = await find(new Call(this.#resolve(), 'get', options, ['default']).slot(key));
    return (live ? live.value : options?.default) as T;
  }

  async getEntry<T>(key: string, options?: VersionOptions): Promise<CacheEntry<T> | undefined> {
    const live = await find(new Call(this.#resolve(), 'getEntry', options).slot(key));
    if (!live) return undefined;
    const expiresAt = live.expiresAt === Infinity ? null : new Date(live.expiresAt);
    return { value: live.value as T, createdAt: new Date(live.createdAt), expiresAt };
  }

  async has(key: string, options?: VersionOptions): Promise<boolean> {
    return (await find(new Call(this.#resolve(), 'has', options).slot(key))) !== undefined;
  }

  async getMany<T>(keys: Iterable<string>, options?: VersionOptions): Promise<Map<string, T>> {
    const call = new Call(this.#resolve(), 'getMany', options);
    const list = call.keys(keys);
    // One batch at a time, so that other reads can run in between.
    const values = new Map<string, T>();
    for (let start = 0; start < list.length; start += MAX_KEYS) {
      const batch = list.slice(start, start + MAX_KEYS);
      const found = await Promise.all(batch.map((key) => call.slot(key)).map(find));
      batch.forEach((key, index) => found[index] && values.set(key, found[index].value as T));
    }
    return values;
  }

  async getOrSet<T>(key: string, value: unknown, timeout?: Duration | GetOrSetOptions): Promise<T> {
    const call = Call.writing(this.#resolve(), 'getOrSet', timeout, ['changedAt']);
    const compute = typeof value === 'function' ? (value as () => unknown) : () => value;
    const expiresAt = (): number => call.expiresAt();
    const options = { compute, expiresAt, tags: call.tags(), changedAt: call.changedAt() };
    return (await getOrSet(call.slot(key), options)) as T;
  }

  async set(key: string, value: unknown, timeout?: Timeout): Promise<boolean> {
    const call = Call.writing(this.#resolve(), 'set', timeout);
    return orIfDown(tracked(put(call, call.slot(key), pack(value, call.name))), false);
  }

  async add(key: string, value: unknown, timeout?: Timeout): Promise<boolean> {
    const call = Call.writing(this.#resolve(), 'add', timeout);
    return orIfDown(tracked(putIfAbsent(call, call.slot(key), pack(value, call.name))), false);
  }

  async setMany(entries: unknown, timeout?: Timeout): Promise<string[]> {
    const call = Call.writing(this.#resolve(), 'setMany', timeout);
    // All are checked first, so that a bad one leaves the cache as it was.
    const writes = call
      .entries(entries)
      .map(([key, value]) => ({ key, slot: call.slot(key), bytes: pack(value, call.name) }));
    const stored = await tracked(
      mapLimit(writes, WRITES_AT_ONCE, ({ slot, bytes }) => putOneOfMany(call, slot, bytes, writes.length)),
    );
    return writes.filter((_, index) => !stored[index]).map(({ key }) => key);
  }

  async touch(key: string, timeout?: Timeout): Promise<boolean> {
    const call = Call.writing(this.#resolve(), 'touch', timeout);
    return orIfDown(tracked(prolong(call, call.slot(key))), false);
  }

  async delete(key: string, options?: VersionOptions): Promise<boolean> {
    return tracked(new Call(this.#resolve(), 'delete', options).slot(key).removeLive());
  }

  async deleteMany(keys: Iterable<string>, options?: VersionOptions): Promise<void> {
    const call = new Call(this.#resolve(), 'deleteMany', options);
    const slots = call.keys(keys).map((key) => call.slot(key));
    const failures: unknown[] = [];
    // One dead server must not keep the others from deleting their share.
    await tracked(
      mapLimit(slots, WRITES_AT_ONCE, (slot) => slot.remove().catch((error) => failures.push(error))),
    );
    if (failures.length > 0) throw failures[0];
  }

  async clear(): Promise<void> {
    await tracked(this.#resolve().clear());
  }

  incr(key: string, delta = 1, options?: VersionOptions): Promise<number> {
    return tracked(this.#count('incr', key, delta, options));
  }

  decr(key: string, delta = 1, options?: VersionOptions): Promise<number> {
    return tracked(this.#count('decr', key, delta, options));
  }

  incrVersion(key: string, options?: VersionOptions): Promise<number> {
    return tracked(this.#move('incrVersion', key, options));
  }

  decrVersion(key: string, options?: VersionOptions): Promise<number> {
    return tracked(this.#move('decrVersion', key, options));
  }

  async lock<T>(key: string, second: LockOptions | (() => T), third?: () => T): Promise<Awaited<T>> {
    const [options, work] = typeof second === 'function' ? [{}, second] : [second, third as () => T];
    const call = new Call(this.#resolve(), 'lock', options, ['timeout', 'blocking', 'blockingTimeout']);
    checkFunction(work, `${call.name}: the last argument`);
    const { ttl, patience } = call.lockTimes();
    const slot = call.slot(key);
    const release = await acquireLock(slot.shard.store, lockKey('lock', slot.key), ttl, patience);
    if (!release) throw new CacheError('CACHEPAGE_LOCKED', `${call.name}: the lock ${show(key)} is held`);
    try {
      return await work();
    } finally {
      await release();
    }
  }

  async close(): Promise<void> {
    await this.#resolve().close();
  }

  async #count(
    method: 'incr' | 'decr',
    key: string,
    delta: number,
    options?: VersionOptions,
  ): Promise<number> {
    const call = new Call(this.#resolve(), method, options);
    if (!Number.isFinite(delta)) throw invalid(`${call.name}: delta`, 'a finite number', delta);
    let result = 0;
    const updated = await call.slot(key).update((live) => {
      const what = `${call.name}: the value of ${show(key)}`;
      if (typeof live.value !== 'number') throw invalid(what, 'a number', live.value);
      result = method === 'incr' ? live.value + delta : live.value - delta;
      if (Math.abs(result) > Number.MAX_SAFE_INTEGER) throw new RangeError(`${what} would lose precision`);
      return { ...live, bytes: pack(result, call.name) };
    });
    if (!updated) throw missingKey(call, key);
    return result;
  }

  async #move(method: 'incrVersion' | 'decrVersion', key: string, options?: VersionOptions): Promise<number> {
    const call = new Call(this.#resolve(), method, options);
    const version = call.version + (method === 'incrVersion' ? 1 : -1);
    const [from, to] = [call.slot(key), call.slot(key, version)];
    const { live } = await from.read();
    if (!live) throw missingKey(call, key);
    // A keyFunction may leave the version out.
    if (from.key === to.key) return version;
    // The new key may be on another server. The old tokens are checked again, or new ones could undo an expiry.
    const tokenSet = await to.acquireTokens(tagsAmong(Object.keys(live.tokenSet)), live.expiresAt);
    if (!tokenSet || !(await from.shard.tracker.holds(live.tokenSet))) throw missingKey(call, key);
    if (!(await to.write({ ...live, tokenSet }))) {
      throw new CacheError('CACHEPAGE_STORE_FAILED', `${call.name}: the store did not take ${show(key)}`);
    }
    await from.remove();
    return version;
  }
}

shareClass('ValueCache', ValueCache);
