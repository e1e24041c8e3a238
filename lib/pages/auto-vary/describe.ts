// Turns an input's value into text that is the same only for values which a handler could not tell apart.
// Plain data is described by its content. Anything else may hide state, so it is equal only to itself.
import type { ServerResponse } from 'node:http';
import { types } from 'node:util';
import { uniqueId } from '../../common/bytes';
import { getOrInsert, processWide } from '../../common/state';
import type { Observation } from '../model/observation';
import type { AppRequest } from '../model/request';
import { recognise } from './libraries';
import { isObject } from './names';
import { peek } from './session';

/** The value of an input that is absent. */
export const NOTHING = '0';

// A larger value that requests share counts by its identity, so that no hit walks through a table of translations.
const LARGE = 500;
const MAX_NODES = 20_000;
const MAX_DEPTH = 32;

const identities = processWide('identities', () => ({
  process: uniqueId(),
  count: 0,
  known: new WeakMap<object, { id: number; firstSeenBy: Observation; isLarge?: true }>(),
}));

/** The name of the built-in class that made a value. Not `instanceof`: each VM has its own, and a subclass is none. */
function builtInOf(value: object): string | undefined {
  if (types.isProxy(value)) return undefined;
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === null) return 'Object';
  if (prototype === Buffer.prototype) return 'Buffer';
  if (prototype === URL.prototype) return 'URL';
  const parent = Object.getPrototypeOf(prototype) as object | null;
  // As `querystring` makes them.
  if (parent === null && Reflect.ownKeys(prototype).length === 0) return 'Object';
  if (parent !== null && Object.getPrototypeOf(parent) !== null) return undefined;
  const maker: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  const name = typeof maker === 'function' ? maker.name : undefined;
  const isReal =
    (name === 'Object' && parent === null) ||
    (name === 'Array' && Array.isArray(value)) ||
    (name === 'Date' && types.isDate(value)) ||
    (name === 'Map' && types.isMap(value)) ||
    (name === 'Set' && types.isSet(value));
  return isReal ? name : undefined;
}

/** Whether a value is compared by its content. Its parts may not be. */
export const isPlainData = (value: unknown): boolean =>
  isObject(value) ? builtInOf(value) !== undefined : typeof value !== 'function';

/** Describes the values of one request. */
export class Describer {
  /** Set when a description has had to name an object that no earlier request had. */
  isUnique = false;
  #nodes = 0;

  /** `observation` stands for the request in what is remembered of a shared object, as it holds nothing of it. */
  constructor(
    private readonly req: AppRequest,
    private readonly res: ServerResponse,
    private readonly observation: Observation,
  ) {}

  describe(value: unknown): string {
    if (!isObject(value)) return this.#walk(value, 0);
    const known = identities.known.get(value);
    if (known?.isLarge && known.firstSeenBy !== this.observation) return this.identify(value);
    this.#nodes = 0;
    const text = this.#walk(value, 0);
    if (this.#nodes > LARGE) this.#entryOf(value).isLarge = true;
    return this.#nodes > MAX_NODES ? this.identify(value) : text;
  }

  /** An object that several requests share, such as a helper or a pool, is equal to itself in this process. */
  identify(value: object): string {
    const { id, firstSeenBy } = this.#entryOf(value);
    if (firstSeenBy === this.observation) this.isUnique = true;
    return `#${identities.process}.${id}`;
  }

  #entryOf(value: object): { id: number; firstSeenBy: Observation; isLarge?: true } {
    return getOrInsert(identities.known, value, () => ({
      id: ++identities.count,
      firstSeenBy: this.observation,
    }));
  }

  #walk(value: unknown, depth: number): string {
    if (typeof value === 'string') return `"${value.length}:${value}`;
    if (value === undefined || value === null) return String(value);
    if (typeof value === 'symbol') {
      const key = Symbol.keyFor(value);
      // A symbol that is not registered can be the key of a WeakMap.
      return key === undefined ? this.identify(value as never) : `symbol ${this.#walk(key, depth)}`;
    }
    if (typeof value !== 'object' && typeof value !== 'function')
      return `${typeof value} ${Object.is(value, -0) ? '-0' : (value as number).toString()}`;
    const type = typeof value === 'object' && builtInOf(value);
    const name = recognise(value, this.req, this.res);
    if (name !== undefined || !type) return name ?? this.identify(value);
    if (type === 'Buffer') return `bytes ${(value as Buffer).toString('base64')}`;
    if (type === 'URL') return `url ${this.#walk((value as URL).href, depth)}`;
    if (depth > MAX_DEPTH) this.#nodes = Infinity;

    let text = type === 'Date' ? `Date ${(value as Date).getTime()}{` : `${type}{`;
    if (type === 'Map' || type === 'Set') text += this.#walk([...(value as Set<unknown>)], depth + 1);
    for (const key of Reflect.ownKeys(value)) {
      if (++this.#nodes > MAX_NODES) break;
      const property = Object.getOwnPropertyDescriptor(value, key);
      const part: unknown = property?.get ? peek(this.req, () => Reflect.get(value, key)) : property?.value;
      if (type === 'Object' && !property?.enumerable) text += 'hidden ';
      text += `${this.#walk(key, depth)}=${this.#walk(part, depth + 1)},`;
    }
    return `${text}}`;
  }
}

/** The descriptions of values that hold nothing that could be about a visitor. */
export const EMPTY = new Set([NOTHING, 'undefined', 'null', '"0:', 'Object{}', 'Array{"6:length=number 0,}']);
