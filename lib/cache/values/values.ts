// One value in a store: how it is encoded, read, written and removed.
import { KeyedQueue } from '../../common/async';
import { CacheError } from '../../common/errors';
import type { CacheCore } from '../core/core';
import type { ExpirySnapshot, TokenSet } from '../expiry/expiry-tracker';
import { backOff } from '../store/lock';
import { ALL_VALUES, tagName, tagsAmong } from '../expiry/names';
import { encodeRecord, Kind } from '../store/record';
import { metaOf } from '../store/store';
import { noteSource, noteTags } from '../expiry/tag-scope';
import { unpack } from './packing';
import { MAX_TAGS } from '../expiry/tags';

/** A value as it is stored. Times are milliseconds since the epoch. */
export interface Entry {
  bytes: Buffer;
  createdAt: number;
  expiresAt: number;
  tokenSet: TokenSet;
}

/** What a key holds. */
export interface Reading {
  /** The raw bytes, to pass to `swap` as the expected value. They may be present even if the entry is invalid. */
  raw: Buffer | undefined;
  live: (Entry & { value: unknown }) | undefined;
}

/** The record's JSON. Its names are part of the stored format, where `seal` is the token set. */
interface ValueMeta {
  createdAt: number;
  expiresAt: number | null;
  seal: TokenSet;
}

// How long an update keeps retrying against other writers before it gives up.
const MAX_CONTENTION = 10_000;

const updates = new KeyedQueue();

/** The value under one key of one cache. Its calls reject when the store fails. */
export class ValueSlot {
  readonly key: string;
  readonly core: CacheCore;
  readonly shard: CacheCore['shards'][0];

  constructor(core: CacheCore, key: string) {
    this.core = core;
    this.key = key;
    this.shard = core.shardFor(key);
  }

  /** The names that a value with these tags depends on. */
  names(tags: readonly string[]): string[] {
    return [...(this.shard.store.backend.clear ? [] : [ALL_VALUES]), ...tags.map(tagName)];
  }

  /** A loose read may come from a replica, so a write must not be based on it. */
  async read(loosely = false): Promise<Reading> {
    const { store, tracker } = this.shard;
    const deleted = tracker.isPending([this.key]);
    const [[stored], tokens] = await Promise.all([
      (loosely ? store.readLoosely : store.read)([this.key]),
      tracker.tokens(this.names([])),
    ]);
    const missing = { raw: stored?.raw, live: undefined };
    const meta = metaOf<ValueMeta>(stored, Kind.value);
    const expiresAt = meta?.expiresAt ?? Infinity;
    if (deleted || !meta || !stored?.record || expiresAt <= Date.now()) return missing;
    if (!(await tracker.holds(meta.seal, tokens))) return missing;
    const bytes = stored.record.payload;
    let value;
    try {
      value = unpack(bytes);
    } catch {
      // The value was serialised by a newer version of Node, or has a hole that this request does not define.
      return missing;
    }
    const tags = tagsAmong(Object.keys(meta.seal));
    noteTags(tags);
    if (tags.length > 0 && !store.isLocal) noteSource(() => tracker.holds(meta.seal));
    return {
      raw: stored.raw,
      live: { createdAt: meta.createdAt, tokenSet: meta.seal, expiresAt, bytes, value },
    };
  }

  async acquireTokens(
    tags: readonly string[],
    expiresAt: number,
    snapshot?: ExpirySnapshot,
  ): Promise<TokenSet | undefined> {
    if (tags.length > MAX_TAGS) return undefined;
    return this.shard.tracker.acquireTokens(this.names(tags), expiresAt - Date.now(), snapshot);
  }

  write(entry: Entry): Promise<boolean> {
    return this.#overwrite(entry, (record, ttl) => this.shard.store.write(this.key, record, ttl));
  }

  /** Writes only if the key still holds what was read. */
  replace({ raw }: Reading, entry: Entry): Promise<boolean> {
    return this.#overwrite(entry, (record, ttl) => this.shard.store.swap(this.key, raw, record, ttl));
  }

  /** If the store fails, the value counts as gone in this process, and is removed later. */
  remove(): Promise<boolean> {
    return this.#removing(() => this.shard.store.remove(this.key));
  }

  /** Like `remove`, but returns `false` for an entry that a tag or `clear()` had already invalidated. */
  removeLive(): Promise<boolean> {
    return this.#removing(async () => {
      const { live } = await this.read();
      return (await this.shard.store.remove(this.key)) && live !== undefined;
    });
  }

  /** Updates the entry atomically across processes. Returns the new entry, or `undefined` if there was none. */
  update(change: (live: NonNullable<Reading['live']>) => Entry | Promise<Entry>): Promise<Entry | undefined> {
    const { breaker, name } = this.shard.store;
    const failureBefore = breaker.lastFailure;
    return updates.run(name + this.key, async () => {
      // Fail at once if the store failed while this call was queued, or each queued call would time out in turn.
      if (breaker.lastFailure && breaker.lastFailure !== failureBefore) throw breaker.lastFailure;
      const giveUp = performance.now() + MAX_CONTENTION;
      for (let attempt = 0; performance.now() < giveUp; attempt++) {
        const reading = await this.read();
        if (!reading.live) return undefined;
        const entry = await change(reading.live);
        if (await this.replace(reading, entry)) return entry;
        if (attempt > 0) await backOff(attempt);
      }
      const failure = new CacheError('CACHEPAGE_STORE_FAILED', `cachepage: ${name}: an update kept failing`);
      this.core.report(failure);
      throw failure;
    });
  }

  /** A `getOrSet` that is running may have read the old data, so it must not store its value afterwards. */
  #removing(work: () => Promise<boolean>): Promise<boolean> {
    const sent = this.core.pendingWrites.cancel(this.key);
    return this.shard.tracker.remember([this.key], () => (sent ? sent.then(work) : work()));
  }

  /** Writes the entry. On success, a failed delete of the old value no longer needs to be retried. */
  async #overwrite(entry: Entry, write: (record: Buffer, ttl: number) => Promise<boolean>): Promise<boolean> {
    const { backlog } = this.shard.tracker;
    const failures = backlog?.failures ?? 0;
    const written = await write(this.#encode(entry), entry.expiresAt - Date.now());
    if (written) backlog?.remove([this.key], failures);
    return written;
  }

  #encode({ bytes, createdAt, expiresAt, tokenSet }: Entry): Buffer {
    // JSON writes Infinity as null.
    return encodeRecord(
      this.key,
      Kind.value,
      { createdAt, expiresAt, seal: tokenSet } satisfies ValueMeta,
      bytes,
    );
  }
}
