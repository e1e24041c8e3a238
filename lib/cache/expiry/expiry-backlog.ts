// The expiries and deletes that a store has failed to carry out, kept until they have been repeated.
import type { Retry } from '../../common/async';
import { ALL_VALUES, tagName, tagsAmong, treeName } from './names';

/** In a backlog, this stands for a whole `clear()`. No name and no key looks like it. */
export const EVERYTHING = '*';
export const ALL_PAGES = treeName('/');
/** The names that `clear()` expires. */
export const ROOT_NAMES = [ALL_VALUES, ALL_PAGES];

// Bytes, for the items under each cover. That is about 8,000 items of ordinary length.
const MAX_SIZE = 1024 * 1024;
const ITEM_OVERHEAD = 100;

/**
 * What takes the place of an item when there are too many. Paths have a cover of their own, so that visitors' writes
 * during an outage can never cause the app's values to be cleared.
 */
const coverOf = (item: string): string => (/^(page|tree):/.test(item) ? ALL_PAGES : EVERYTHING);

/** A cache that a failed `expireTags` applied to. */
interface Peer {
  expire(names: readonly string[]): Promise<void>;
}

/**
 * Holds names, keys of values and `EVERYTHING`. Call `has` before reading the store, not after: a read may
 * return old data even though a retry has removed the item from the backlog in the meantime.
 */
export class ExpiryBacklog {
  /** Counts the failures. Work that began at a given count repairs all failures up to that count. */
  failures = 0;
  /** The retry of the one cache that is repeating the items. They outlast it, for the next that uses the store. */
  retry: Retry | undefined;
  /**
   * The caches to expire again after the retry. Until then, another process can fill them from entries that the
   * failed expiry missed.
   */
  readonly peers = new Set<Peer>();
  /** Each item with the number of its last failure. */
  readonly #items = new Map<string, number>();
  readonly #sizeByCover = new Map<string, number>();

  get isEmpty(): boolean {
    return this.#items.size === 0;
  }

  items(): string[] {
    return [...this.#items.keys()];
  }

  has(item: string): boolean {
    return [item, coverOf(item), EVERYTHING].some((each) => this.#items.has(each));
  }

  add(items: readonly string[]): void {
    this.failures++;
    for (const item of items) {
      const size = this.#items.has(item) ? 0 : this.#resize(item, 1);
      this.#items.set(item, this.failures);
      if (size <= MAX_SIZE) continue;
      for (const other of this.#items.keys()) if (coverOf(other) === coverOf(item)) this.#delete(other);
      this.add([coverOf(item)]);
    }
  }

  /** Removes items that have now been carried out. `upTo` is the value of `failures` when that work began. */
  remove(items: readonly string[], upTo: number): void {
    if (this.isEmpty) return;
    for (const item of items.includes(EVERYTHING) ? this.items() : items)
      if ((this.#items.get(item) ?? Infinity) <= upTo) this.#delete(item);
    if (this.isEmpty) this.peers.clear();
  }

  /** After a retry, expires the same tags in the peer caches. A peer that fails has a backlog of its own. */
  async tellPeers(items: readonly string[]): Promise<void> {
    const names = items.includes(EVERYTHING) ? [ALL_PAGES] : tagsAmong(items).map(tagName);
    if (names.length > 0) await Promise.allSettled([...this.peers].map((peer) => peer.expire(names)));
  }

  #delete(item: string): void {
    this.#items.delete(item);
    this.#resize(item, -1);
  }

  #resize(item: string, sign: 1 | -1): number {
    const size = (this.#sizeByCover.get(coverOf(item)) ?? 0) + sign * (item.length + ITEM_OVERHEAD);
    this.#sizeByCover.set(coverOf(item), size);
    return size;
  }
}
