// The names that entries depend on, such as paths, prefixes and tags.
import { pathSegments } from '../../http/url';

// Every entry depends on some names. Expiring a name invalidates the entries that depend on it.

/** The name that all values depend on in a store that cannot list its keys, so that `clear()` can expire them. */
export const ALL_VALUES = 'values';

const TAG = 'tag:';
// Limits how many names a page depends on. A deeper prefix is cut to this many segments, and so expires more.
const MAX_DEPTH = 12;

const tree = (segments: string[]): string => `tree:/${segments.slice(0, MAX_DEPTH).join('/')}`;
const page = (segments: string[]): string => `page:/${segments.join('/')}`;

export const tagName = (tag: string): string => TAG + tag;
export const pageName = (path: string): string => page(pathSegments(path));
export const treeName = (path: string): string => tree(pathSegments(path));

export function tagsAmong(names: readonly string[]): string[] {
  return names.filter((name) => name.startsWith(TAG)).map((name) => name.slice(TAG.length));
}

/** What a page at this path depends on: the path itself, and every prefix of it. */
export function namesOfPath(path: string): string[] {
  const segments = pathSegments(path);
  const names = [page(segments)];
  for (let depth = 0; depth <= Math.min(segments.length, MAX_DEPTH); depth++) {
    names.push(tree(segments.slice(0, depth)));
  }
  return names;
}
