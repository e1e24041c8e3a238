// The names that entries depend on, such as paths, prefixes and tags.
import { checkStrings } from '../../common/errors';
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

export const MAX_TAGS = 1000;

export function toTags(tags: unknown, what: string): string[] {
  return checkStrings(typeof tags === 'string' ? [tags] : tags, what);
}

const TABLE = 'table:';

export const tableTag = (table: string): string => TABLE + table;

export const isTableTag = (tag: string): boolean => tag.startsWith(TABLE);

/** The table that a tag stands for. A part of a table, such as one document, is `table:NAME#PART`. */
export const tableOf = (tag: string): string => tag.slice(TABLE.length).split('#', 1)[0] as string;

/** The tables among the tags. `table:*` stands for all of them, and is no table itself. */
export const tablesIn = (tags: readonly string[]): string[] =>
  [...new Set(tags.filter(isTableTag).map(tableOf))].filter((table) => table !== '*');
