// What is kept for each cache, each middleware or any other object.
import { LRUCache } from 'lru-cache';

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
