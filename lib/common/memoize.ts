// Memoizes the parsing of header values.

const MAX_ENTRIES = 500;
const MAX_LENGTH = 300;

/** Remembers the results of a pure function of a header value, in bounded space. */
export function memoize<T>(compute: (text: string) => T): (text: string) => T {
  const known = new Map<string, T>();
  return (text) => {
    let result = known.get(text);
    if (result === undefined) {
      result = compute(text);
      if (known.size >= MAX_ENTRIES) known.clear();
      if (text.length <= MAX_LENGTH) known.set(text, result);
    }
    return result;
  };
}
