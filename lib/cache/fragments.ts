// Caches parts of a page.
import { types } from 'node:util';
import { digest } from '../common/bytes';
import { checkFunction, checkOptions, invalid, toSeconds, type Duration } from '../common/errors';
import { caches, coreResolver } from './registry';
import type { Cache } from './values/api';
import { ValueCache } from './values/cache';

/** How a fragment is cached. */
export interface FragmentOptions {
  /** Default: the cache's own. */
  timeout?: Duration;
  /** The values that the fragment depends on. There is one copy for each combination. */
  varyOn?: readonly unknown[];
  /** An alias or a `Cache`. Default: `template_fragments` if there is one, or else the default cache. */
  using?: string | Cache;
  /** `expireTags` with any of these removes the fragment, and every page that shows it. */
  tags?: string | readonly string[];
}

/** Renders a fragment. */
export type FragmentRenderer = () => string | PromiseLike<string>;

const MAX_NESTING = 20;

/** Normalizes a `varyOn` value. `7` and `'7'` are equal, as they print alike. Other values stay distinct. */
function canonical(value: unknown, depth: number): unknown {
  if (value === undefined || value === null) return null;
  if (['string', 'number', 'boolean', 'bigint'].includes(typeof value)) return (value as string).toString();
  if (typeof value === 'object' && depth < MAX_NESTING) {
    const inner = (item: unknown): unknown => canonical(item, depth + 1);
    if (Array.isArray(value)) return value.map(inner);
    if (types.isMap(value) || types.isSet(value)) return { members: [...value].map(inner) };
    if ('toJSON' in value && typeof value.toJSON === 'function')
      return inner((value.toJSON as () => unknown)());
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === null || Object.getPrototypeOf(prototype) === null) {
      return { properties: inner(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) };
    }
    // Accept an object with a `toString` of its own, such as a template engine's safe string.
    const text = (value as { toString(): string }).toString();
    if (!text.startsWith('[object ')) return text;
  }
  // All instances of a class with private fields would look alike, and share one copy.
  throw invalid('a fragment: varyOn', 'made of plain data; pass an id in place of an object', value);
}

/** The key under which a fragment is stored, for `cache.delete`. */
export function makeTemplateFragmentKey(name: string, varyOn: readonly unknown[] = []): string {
  if (typeof name !== 'string' || name === '') throw invalid('a fragment: name', 'a non-empty string', name);
  if (!Array.isArray(varyOn)) throw invalid('a fragment: varyOn', 'a list', varyOn);
  const label = name.replace(/[^\w.-]/g, '_').slice(0, 60);
  return `template.cache.${label}.${digest(JSON.stringify([name, canonical(varyOn, 0)]))}`;
}

/** A piece of a page from the cache. `render` runs only on a miss, and only once for concurrent callers. */
export function cacheFragment(
  name: string,
  options: FragmentOptions,
  render: FragmentRenderer,
): Promise<string>;
/** A piece of a page from the cache, with the default options. */
export function cacheFragment(name: string, render: FragmentRenderer): Promise<string>;
export async function cacheFragment(
  name: string,
  second: FragmentOptions | FragmentRenderer,
  third?: FragmentRenderer,
): Promise<string> {
  const [options, render] = typeof second === 'function' ? [{}, second] : [second, third as FragmentRenderer];
  checkOptions(options, ['timeout', 'varyOn', 'using', 'tags'], 'cacheFragment');
  checkFunction(render, 'cacheFragment: render');
  const fallback = caches.has('template_fragments') ? 'template_fragments' : 'default';
  const { timeout, varyOn, tags, using = fallback }: FragmentOptions = options ?? {};
  if (timeout !== undefined) toSeconds(timeout, 'cacheFragment: timeout');

  const renderText = async (): Promise<string> => {
    const text: unknown = await render();
    if (typeof text !== 'string') throw invalid('cacheFragment: the result of render', 'a string', text);
    return text;
  };
  const store = new ValueCache(coreResolver(using, 'cacheFragment: using'));
  return store.getOrSet(makeTemplateFragmentKey(name, varyOn), renderText, { timeout, tags });
}
