// Where things are kept: in maps, in bounded caches of results, and in the state that the whole process shares.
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

// An app can end up with two copies of this package, through a dependency or a bundle. They must act as one, or a
// hit in one could skip an access check ahead of the other.

// Raise this when a shared object changes its shape, so that incompatible releases do not share it.
const REVISION = 5;

const home = globalThis as Record<symbol, Map<string, unknown> | undefined>;
const shared = (home[Symbol.for(`cachepage.state.${REVISION}`)] ??= new Map<string, unknown>());

/** The value of this name. The first copy of the package that asks for it creates it. */
export function processWide<T>(name: string, create: () => T): T {
  if (!shared.has(name)) shared.set(name, create());
  return shared.get(name) as T;
}

/** Makes `instanceof` true for the instances of this class in every copy of the package. */
export function shareClass(name: string, type: { prototype: object }): void {
  const brand = processWide(`class ${name}`, () => Symbol(name));
  Object.defineProperty(type.prototype, brand, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: { prototype: object }, value: unknown): boolean {
      // A subclass inherits this method, and must not claim its parent's instances.
      if (this !== type) return Object.prototype.isPrototypeOf.call(this.prototype, value as object);
      return typeof value === 'object' && value !== null && brand in value;
    },
  });
}
