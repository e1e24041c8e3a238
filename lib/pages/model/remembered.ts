// What is kept for each cache, each middleware or any other object.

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
