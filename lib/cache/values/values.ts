// One value in a store: how it is encoded, read, written and removed.
import type { Semaphore } from '../../common/async';
import { sameBytes } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import type { Shard } from '../core/core';
import type { ExpirySnapshot, Place, TokenSet } from '../expiry/expiry-tracker';
import { ALL_VALUES, MAX_TAGS, tagName, tagsAmong } from '../expiry/names';
import { noteTags, ownScope } from '../expiry/tag-scope';
import type { Access } from '../store/call-order';
import { backOff } from '../store/lock';
import { metaOf, orIfDown } from '../store/store';
import type { Call } from './arguments';
import { unpack } from './packing';

/** A value as it is stored. Times are milliseconds since the epoch. */
export interface Entry {
  bytes: Buffer;
  createdAt: number;
  expiresAt: number;
  tokenSet: TokenSet;
}

/** An entry that is valid, as it was read. */
export type Live = Entry & { value: unknown; tags: string[] };

/** What a key holds. */
export interface Reading {
  /** The raw bytes, to pass to `swap` as the expected value. They may be present even if the entry is invalid. */
  raw: Buffer | undefined;
  live: Live | undefined;
}

/** The record's JSON. Its names are part of the stored format, where `seal` is the token set. */
interface ValueMeta {
  createdAt: number;
  expiresAt: number | null;
  seal: TokenSet;
}

// How long an update keeps retrying against other writers before it gives up.
const MAX_CONTENTION = 10_000;
// When this many swaps in a row fail on the same bytes, the cause is no other writer: the store declines them.
const MAX_DECLINED = 20;

/** The value under one key, as one call sees it. Its methods reject when the store fails. */
export class ValueSlot {
  readonly key: string;
  readonly place: Place;
  readonly shard: Shard;

  /** `name` is the key as the app gave it. The slots of a call on many keys share a `limit`. */
  constructor(
    readonly call: Call,
    readonly name: string,
    private readonly limit?: Semaphore,
    version = call.version,
  ) {
    this.place = call.core.place;
    this.key = call.storeKey(name, version);
    this.shard = call.core.shardFor(this.key);
  }

  /** The names that a value with these tags depends on. */
  names(tags: readonly string[]): string[] {
    return [...(this.shard.store.backend.clear ? [] : [ALL_VALUES]), ...tags.map(tagName)];
  }

  /** Runs `work` in the key's next turn. If an overwrite fails, the old value counts as gone here, and is removed later. */
  async inTurn<T>(
    access: Access,
    work: () => Promise<T>,
    turn = this.place.order.take(access, this.key),
  ): Promise<T> {
    const run = (): Promise<T> => turn.wait(this.shard.store.breaker, () => this.limit?.run(work) ?? work());
    try {
      return await (access === 'overwrite' ? this.overwriting(run) : run());
    } finally {
      turn.end();
    }
  }

  overwriting<T>(work: () => Promise<T>): Promise<T> {
    return this.shard.tracker.remember([this.key], work);
  }

  /** A loose read in its turn. It gives nothing if the store fails. */
  lookUp(): Promise<Reading | undefined> {
    const read = (): Promise<Reading> => this.read(true);
    return orIfDown(this.inTurn('read', read), undefined);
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
    const live = { createdAt: meta.createdAt, tokenSet: meta.seal, expiresAt, bytes, value, tags };
    this.noteUse(tags, this.validity(tags, meta.seal));
    return { raw: stored.raw, live };
  }

  /** Makes the page or value that is being computed depend on an entry's tags. */
  noteUse(tags: readonly string[], isCurrent: () => Promise<boolean>): void {
    noteTags(tags);
    if (tags.length > 0 && !this.shard.store.isLocal) ownScope()?.noteSource(isCurrent);
  }

  /** A test of whether a value is still current: by its tokens, or else by the log. It holds nothing of a request. */
  validity(tags: readonly string[], tokenSet?: TokenSet, since?: ExpirySnapshot): () => Promise<boolean> {
    const { tracker } = this.shard;
    if (tokenSet) return () => tracker.holds(tokenSet);
    return async () => since !== undefined && !(await tracker.mayHaveExpired(tags.map(tagName), since));
  }

  async acquireTokens(
    tags: readonly string[],
    expiresAt: number,
    snapshot?: ExpirySnapshot,
  ): Promise<TokenSet | undefined> {
    if (tags.length > MAX_TAGS) return undefined;
    const [{ tracker }, names] = [this.shard, this.names(tags)];
    // A value with no names has no tokens to check, so only the log can show another process's `clear()`.
    if (snapshot && names.length === 0 && (await tracker.mayHaveExpired([ALL_VALUES], snapshot)))
      return undefined;
    return tracker.acquireTokens(names, expiresAt - Date.now(), snapshot);
  }

  write(entry: Entry): Promise<boolean> {
    return this.shard.store.write(this.key, this.#encode(entry), entry.expiresAt - Date.now());
  }

  /** Writes only if the key still holds what was read. A failed delete of that then needs no retry. */
  async replace(raw: Buffer | undefined, entry: Entry): Promise<boolean> {
    const { store, tracker } = this.shard;
    const { failures } = tracker.backlog;
    const written = await store.swap(this.key, raw, this.#encode(entry), entry.expiresAt - Date.now());
    if (written) tracker.backlog.remove([this.key], failures);
    return written;
  }

  remove(): Promise<boolean> {
    return this.shard.store.remove(this.key);
  }

  /** Removes the entry in its turn. Returns `false` for one that a tag or `clear()` had already invalidated. */
  delete(): Promise<boolean> {
    return this.inTurn('overwrite', async () => {
      const { live } = await this.read();
      return (await this.remove()) && live !== undefined;
    });
  }

  /** Updates the entry atomically across processes, unless `change` gives none. Returns whether it did. */
  async update(change: (live: Live | undefined) => Promise<Entry | undefined>): Promise<boolean> {
    const giveUp = performance.now() + MAX_CONTENTION;
    let previous: Buffer | undefined;
    for (let attempt = 0, declined = 0; performance.now() < giveUp && declined < MAX_DECLINED; attempt++) {
      const reading = await this.read();
      declined = sameBytes(reading.raw, previous) ? declined + 1 : 0;
      previous = reading.raw;
      const entry = await change(reading.live);
      if (!entry) return false;
      if (await this.replace(reading.raw, entry)) return true;
      if (attempt > 0) await backOff(attempt);
    }
    throw this.shard.store.fail('an update kept failing');
  }

  #encode({ bytes, createdAt, expiresAt, tokenSet }: Entry): Buffer {
    // JSON writes Infinity as null.
    const meta: ValueMeta = { createdAt, expiresAt, seal: tokenSet };
    return encodeRecord(this.key, Kind.value, meta, bytes);
  }
}
