// Memoizes the parsing of header values.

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
