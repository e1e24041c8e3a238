// Helpers for maps and sets.

/**
 * Removes a key, and returns the collection to use from now on. One that becomes empty is replaced: V8 would give it a
 * new table at each such delete, in old space, where a busy process piles them up until a full collection.
 */
export function without<K, C extends Map<K, unknown> | Set<K>>(collection: C, key: K, create: () => C): C {
  if (collection.size === 1 && collection.has(key)) return create();
  collection.delete(key);
  return collection;
}
