// What is kept for each cache, each middleware or any other object.
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/hash';

/** Keeps the `count` entries that were last used. It grows on demand, where `max` would take all its room at once. */
export const latest = <Key extends string | number, T extends NonNullable<unknown>>(
  count: number,
): LRUCache<Key, T> => new LRUCache({ maxSize: count, sizeCalculation: () => 1 });

/** Calls `compute` once for each object, and keeps the result for as long as that lives. */
export function remembered<Key extends object, T extends NonNullable<unknown>>(
  compute: (key: Key) => T,
): (key: Key) => T {
  const results = new WeakMap<Key, T>();
  return (key) => {
    let result = results.get(key);
    if (result === undefined) results.set(key, (result = compute(key)));
    return result;
  };
}

const MAX_ENTRIES = 10_000;

/**
 * What is not worth trying again yet. It keeps hashes in this process, so it costs the store nothing. Each pause is
 * twice as long as the last, from `first` up to `longest` milliseconds.
 */
export class BackOff {
  readonly #pauses = latest<number, { length: number; until: number }>(MAX_ENTRIES);

  constructor(
    private readonly first: number,
    private readonly longest: number,
  ) {}

  isPaused(name: string): boolean {
    return this.#pauses.size > 0 && Date.now() < (this.#pauses.get(quickHash(name))?.until ?? 0);
  }

  /** A pause that is under way starts again, and gets no longer. */
  pause(name: string): void {
    const last = this.#pauses.get(quickHash(name));
    const factor = last && Date.now() < last.until ? 1 : 2;
    const length = last ? Math.min(last.length * factor, this.longest) : this.first;
    this.#pauses.set(quickHash(name), { length, until: Date.now() + length });
  }

  reset(name: string): void {
    if (this.#pauses.size > 0) this.#pauses.delete(quickHash(name));
  }
}
