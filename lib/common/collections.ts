// Maps and sets, and the results that are kept in them.
import { LRUCache } from 'lru-cache';

/** The value of a key in a `Map` or a `WeakMap`. It is created and stored if there is none. */
export function getOrInsert<K, V extends NonNullable<unknown>>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  create: (key: K) => NoInfer<V>,
): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create(key)));
  return value;
}

/** The words of a text. */
export const setOf = (words: string): ReadonlySet<string> => new Set(words.trim().split(/\s+/));

const MAX_ENTRIES = 500;
const MAX_LENGTH = 300;

/** Remembers the results of a pure function of a header value, in bounded space. */
export function memoize<T, K extends PropertyKey = string>(compute: (key: K) => T): (key: K) => T {
  const known = new Map<K, T>();
  return (key) => {
    let result = known.get(key);
    if (result === undefined) {
      result = compute(key);
      if (known.size >= MAX_ENTRIES) known.clear();
      if (String(key).length <= MAX_LENGTH) known.set(key, result);
    }
    return result;
  };
}

/** Keeps the `count` entries that were last used. It grows on demand, where `max` would take all its room at once. */
export const latest = <Key extends string | number, T extends NonNullable<unknown>>(
  count: number,
): LRUCache<Key, T> => new LRUCache({ maxSize: count, sizeCalculation: () => 1 });

/** Calls `compute` once for each object, and keeps the result for as long as that lives. */
export function remembered<Key extends object, T extends NonNullable<unknown>>(
  compute: (key: Key) => T,
): (key: Key) => T {
  const results = new WeakMap<Key, T>();
  return (key) => getOrInsert(results, key, compute);
}
