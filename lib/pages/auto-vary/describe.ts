// Turns an input's value into text that is the same only for values which a handler could not tell apart.
import { types } from 'node:util';
import { uniqueId } from '../../common/hash';
import { processWide } from '../../common/process-wide';

export const NOTHING = '0';

// A larger value counts by its identity, so that no hit has to walk through a whole table of translations.
const MAX_NODES = 500;
const MAX_DEPTH = 12;

const identities = processWide('identities', () => ({
  process: uniqueId(),
  count: 0,
  known: new WeakMap<object, { id: number; firstSeenBy: number; isLarge?: true }>(),
}));

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value) as object | null;
  // Not `Object.prototype` itself, which is another object in each VM.
  return prototype === null || (Object.getPrototypeOf(prototype) === null && !Array.isArray(value));
}

/** Apps write `req.session.flash ||= {}` on each request, so an empty value counts as an absent one. */
export function isNothing(value: unknown): boolean {
  if (value === undefined || value === null || value === '') return true;
  return Array.isArray(value) ? value.length === 0 : isPlainObject(value) && Object.keys(value).length === 0;
}

/** Describes the values of one request. */
export class Describer {
  /** Set when a description has had to name an object that only this request has. */
  isUnique = false;
  readonly #id = ++identities.count;
  readonly #watched: readonly unknown[];
  #nodes = 0;

  /** `watched` are the objects whose reads are seen one by one, such as the request itself. */
  constructor(watched: readonly unknown[]) {
    this.#watched = watched;
  }

  describe(value: unknown): string {
    if (typeof value !== 'object' || value === null) return this.#walk(value, 0);
    if (identities.known.get(value)?.isLarge) return this.identify(value);
    this.#nodes = 0;
    const text = this.#walk(value, 0);
    if (this.#nodes <= MAX_NODES) return text;
    this.isUnique = false;
    return this.identify(value, true);
  }

  /** An object that several requests share, such as a helper or a pool, is equal to itself in this process. */
  identify(value: object, isLarge?: true): string {
    let known = identities.known.get(value);
    if (!known)
      identities.known.set(value, (known = { id: ++identities.count, firstSeenBy: this.#id, isLarge }));
    if (known.firstSeenBy === this.#id) this.isUnique = true;
    return `#${identities.process}.${known.id}`;
  }

  #walk(value: unknown, depth: number): string {
    if (typeof value === 'string') return `"${value.length}:${value}`;
    if (value === undefined) return NOTHING;
    if (typeof value === 'function') return this.identify(value);
    if (value === null) return 'object null';
    if (typeof value !== 'object') return `${typeof value} ${(value as number).toString()}`;
    if (this.#watched.includes(value)) return 'watched';
    if (depth > MAX_DEPTH) this.#nodes = Infinity;
    const list = (items: Iterable<unknown>): string => {
      let text = '';
      for (const item of items) {
        if (++this.#nodes > MAX_NODES) break;
        text += `${this.#walk(item, depth + 1)},`;
      }
      return text;
    };
    if (Array.isArray(value)) return `[${list(value)}]`;
    if (isPlainObject(value)) {
      const properties = Object.entries(Object.getOwnPropertyDescriptors(value));
      // A getter may do anything, so it is not called.
      if (properties.some(([, property]) => !('value' in property))) return this.identify(value);
      return `{${list(properties.flatMap(([name, property]): unknown[] => [name, property.value]))}}`;
    }
    if (types.isDate(value)) return `date ${value.getTime()}`;
    if (types.isMap(value) || types.isSet(value))
      return `${types.isMap(value) ? 'map' : 'set'}[${list(value)}]`;
    if (Buffer.isBuffer(value)) return `bytes ${value.toString('base64')}`;
    if (value instanceof URL) return `url ${value.href}`;
    // An instance may have state that cannot be seen from outside.
    return this.identify(value);
  }
}
