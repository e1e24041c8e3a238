// A bounded map that a run of one-off keys cannot flush, in the manner of S3-FIFO (Yang et al., SOSP 2023).
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/bytes';

// A class, because V8 allocates a literal in old space once its objects tend to last, as they do while the cache
// fills. A dropped entry would then keep its value alive until a full collection.
class Entry<V> {
  constructor(
    readonly key: string,
    readonly value: V,
    readonly size: number,
    readonly expiresAt: number,
    /** Each read, up to `MAX_READS`, saves it from one eviction. */
    public reads: number,
  ) {}
}

const MAX_READS = 3;
/** The most of the cache that is set aside for new entries. */
const PROBATION_SHARE = 0.1;
/** In a cache that holds few entries, probation may take up to half, to have room for this many. */
export const MIN_PROBATION = 16;
/** A queue this short drops entries before V8 moves them to its old space, where garbage is slow to be freed. */
const SHORT_PROBATION = 256;
/** Probation shortens while fewer than one new entry in this many is wanted again. */
const REUSE_WEIGHT = 50;

// Entries are evicted by hand, as the parts share one limit.
const createPart = <V>(): LRUCache<string, Entry<V>> =>
  new LRUCache({ maxSize: Number.MAX_SAFE_INTEGER, sizeCalculation: (entry) => entry.size });

// Never 0, which marks a free place.
const hashOf = (key: string): number => quickHash(key) || 1;

/**
 * A new entry waits in a short queue, the probation. If it is read there, it moves on to the main part. If not, it
 * stays only while there is spare room, and should its key return soon after, it goes straight to the main part.
 */
export class FrequencyCache<V> {
  #maxSize: number;
  #maxEntries: number;
  readonly #keepsSpare: boolean;
  readonly #probation = createPart<V>();
  readonly #spare = createPart<V>();
  readonly #main = createPart<V>();
  /** Hashes of keys that were dropped unread. Each overwrites an older one, so they make no garbage. */
  #ghosts = new Uint32Array(0);
  /** How many entries probation may hold, within its share. */
  #length = SHORT_PROBATION;
  #lastUsed = '';

  /** `keepsSpare: false` drops a value that has passed its probation unread, even if there is room. */
  constructor(maxSize: number, maxEntries = Infinity, { keepsSpare = true } = {}) {
    this.#maxSize = maxSize;
    this.#maxEntries = maxEntries;
    this.#keepsSpare = keepsSpare;
  }

  /** Applies the limits that are given, and keeps as many entries as then fit. */
  resize(maxSize = this.#maxSize, maxEntries = this.#maxEntries): void {
    this.#maxSize = maxSize;
    this.#maxEntries = maxEntries;
    this.#evict();
  }

  get count(): number {
    return this.#probation.size + this.#spare.size + this.#main.size;
  }

  get(key: string, now = 0): V | undefined {
    const entry = this.#main.get(key) ?? this.#probation.peek(key) ?? this.#promote(key);
    if (!entry) return undefined;
    if (entry.reads < MAX_READS) entry.reads++;
    this.#lastUsed = key;
    if (now < entry.expiresAt) return entry.value;
    this.delete(key);
    return undefined;
  }

  /** Looks without counting as a use. */
  peek(key: string): V | undefined {
    return (this.#main.peek(key) ?? this.#probation.peek(key) ?? this.#spare.peek(key))?.value;
  }

  /** `false` if the value is larger than the whole cache. The key's old value is gone either way. */
  set(key: string, value: V, size: number, expiresAt = Infinity): boolean {
    if (size > this.#maxSize) {
      this.delete(key);
      return false;
    }
    const proven = this.#main.peek(key);
    const old = proven ?? this.#probation.peek(key) ?? this.#spare.peek(key);
    if (old) this.#spare.delete(key);
    const part = proven || (!old && this.#takeGhost(key)) ? this.#main : this.#probation;
    part.set(key, new Entry(key, value, size, expiresAt, old?.reads ?? 0));
    this.#evict(key);
    this.#lastUsed = key;
    return true;
  }

  delete(key: string): boolean {
    return this.#main.delete(key) || this.#probation.delete(key) || this.#spare.delete(key);
  }

  entries(): { key: string; value: V; size: number }[] {
    return [...this.#spare.rvalues(), ...this.#main.rvalues(), ...this.#probation.rvalues()] as Entry<V>[];
  }

  #promote(key: string): Entry<V> | undefined {
    const entry = this.#spare.peek(key);
    if (!entry) return undefined;
    this.#spare.delete(key);
    this.#main.set(key, entry);
    this.#length += REUSE_WEIGHT;
    return entry;
  }

  #isOver(moreSize: number, moreEntries: number): boolean {
    const size = this.#probation.calculatedSize + this.#spare.calculatedSize + this.#main.calculatedSize;
    return size + moreSize > this.#maxSize || this.count + moreEntries > this.#maxEntries;
  }

  #isProbationOver(): boolean {
    const { size: count, calculatedSize } = this.#probation;
    if (count <= Math.min(MIN_PROBATION, this.#maxEntries / 2) && calculatedSize <= this.#maxSize / 2)
      return false;
    const most = Math.min(this.#length, this.#maxEntries * PROBATION_SHARE);
    if (count < 2 || (count <= most && calculatedSize <= this.#maxSize * PROBATION_SHARE)) return false;
    // A page is set right after the index of its variants, and must not push that out.
    return count > 2 || this.#probation.peek(this.#lastUsed)?.reads !== 0;
  }

  #endProbation(): void {
    const entry = this.#probation.pop() as Entry<V>;
    if (entry.reads > 0) {
      this.#length += REUSE_WEIGHT;
      entry.reads--;
      this.#main.set(entry.key, entry);
      return;
    }
    this.#length = Math.max(SHORT_PROBATION, Math.min(this.#length, 2 * this.count) - 1);
    // In a flood, the older spare entries are as good as this one, and it is the cheaper to free.
    const isFlood = this.#length === SHORT_PROBATION && this.count > 2 * SHORT_PROBATION;
    const staysAWhile = !isFlood && this.#spare.size > 0;
    if (!this.#keepsSpare || !(this.#findRoom(entry.size) || staysAWhile)) return this.#addGhost(entry.key);
    this.#spare.set(entry.key, entry);
  }

  /** Expired entries give way to any new one. */
  #findRoom(size: number): boolean {
    const dropExpired = (part: LRUCache<string, Entry<V>>): boolean => {
      const oldest = part.rvalues().next().value as Entry<V> | undefined;
      return oldest !== undefined && oldest.expiresAt <= Date.now() && part.delete(oldest.key);
    };
    while (this.#isOver(size, 1)) if (!dropExpired(this.#spare) && !dropExpired(this.#main)) return false;
    return true;
  }

  /** Spare entries go first, then those of the main part. `newest` has just been set, and stays. */
  #evict(newest = ''): void {
    while (this.#isProbationOver()) this.#endProbation();
    // Less than a whole round, so that what was used last is not evicted for having had fewer reads.
    let reprieves = this.#main.size - 2;
    while (this.#isOver(0, 0)) {
      const spare = this.#spare.pop();
      if (spare) this.#addGhost(spare.key);
      else if (this.#main.size === (this.#main.has(newest) ? 1 : 0)) this.#probation.pop();
      else {
        const entry = this.#main.pop() as Entry<V>;
        if (entry.key !== newest && (entry.reads === 0 || reprieves-- <= 0)) continue;
        entry.reads = Math.max(0, entry.reads - 1);
        this.#main.set(entry.key, entry);
      }
    }
  }

  #addGhost(key: string): void {
    if (this.#ghosts.length < this.count) this.#ghosts = new Uint32Array(2 * this.count);
    const hash = hashOf(key);
    this.#ghosts[hash % this.#ghosts.length] = hash;
  }

  #takeGhost(key: string): boolean {
    if (this.#ghosts.length === 0) return false;
    const hash = hashOf(key);
    const place = hash % this.#ghosts.length;
    if (this.#ghosts[place] !== hash) return false;
    this.#ghosts[place] = 0;
    this.#length += REUSE_WEIGHT;
    return true;
  }
}
