// The values that one request has for the inputs of a page, such as `header:x-theme` or `session:user`.
import { AsyncResource } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { digest } from '../../common/bytes';
import { fieldText, type Fields } from '../../http/fields';
import type { Observation } from '../model/observation';
import { publicName } from '../model/page';
import { originalDescriptor } from '../model/properties';
import { localsOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { RequestState } from '../response/request-state';
import { contextValue } from './contexts';
import { Describer, EMPTY, NOTHING } from './describe';
import { HELPER } from './libraries';
import {
  ALL,
  CHOSEN_BY_VISITORS,
  isInherited,
  isMethod,
  isObject,
  isProtocol,
  keyOf,
  kindOf,
  REWRITTEN_URL,
  UNCOUNTED_HEADERS,
  type Bag,
} from './names';
import { isDropped, rewriteOf } from './rewrite';
import { isUnset, peek } from './session';

const LONGEST_VALUE = 64;
/** The value of a context that no handler of this process has read yet. */
const UNKNOWN = 'unknown';

function shortened(text: string): string {
  if (text.length <= LONGEST_VALUE) return text;
  return (text.startsWith(HELPER) ? HELPER : '') + digest(text);
}

function headerValue(headers: Fields, name: string): string {
  const text = fieldText(headers[name]);
  return text === undefined ? NOTHING : shortened(`"${text}`);
}

/** A request's headers, which also answer for the inputs that are headers. It is all that the front door knows. */
export function withHeaderInputs(headers: Fields): Fields {
  const isHeader = (name: string): boolean => name.startsWith('header:') && name !== `header:${ALL}`;
  return new Proxy(headers, {
    get: (_, name: string) => (isHeader(name) ? headerValue(headers, keyOf(name)) : headers[name]),
  });
}

/** Each value is worked out once, and stays as it was then, whatever the handler does to it later. */
export class Inputs {
  readonly req: AppRequest & Bag;
  readonly res: ServerResponse;
  readonly settings: PageSettings;
  readonly observation: Observation;
  /** The response's headers at the look-up, once a handler may be changing them. */
  responseHeaders: Fields | undefined;
  /** Whether middleware has changed the request's path or query, or has set a status, ahead of the look-up. */
  readonly isRewritten: boolean;
  /** The inputs that hold an object which no earlier request had, of those that have been worked out. */
  readonly unique = new Set<string>();
  /** The async context of the look-up. */
  readonly lookUp = new AsyncResource('cachepage.lookup');
  readonly #holes: RequestState['holes'];
  readonly #values = new Map<string, string>();
  readonly #describer: Describer;

  constructor(req: AppRequest, res: ServerResponse, settings: PageSettings) {
    const { observation, holes } = RequestState.of(res);
    this.req = req as AppRequest & Bag;
    this.res = res;
    this.settings = settings;
    this.observation = observation;
    this.#holes = holes;
    this.#describer = new Describer(req, res, observation);
    this.isRewritten = this.valueOf(REWRITTEN_URL) !== NOTHING;
  }

  valueOf(name: string): string {
    let value = this.#values.get(name);
    if (value !== undefined) return value;
    value = this.currentValueOf(name);
    if (this.#describer.isUnique) this.unique.add(name);
    // The handler may be about to show which storage has the name.
    if (value !== UNKNOWN) this.#values.set(name, value);
    return value;
  }

  currentValueOf(name: string): string {
    this.#describer.isUnique = false;
    try {
      return shortened(this.observation.pause(() => this.#evaluate(name)));
    } catch {
      // A getter of the app's has thrown or has an effect, so this request is like no other.
      return this.#describer.identify({});
    }
  }

  /** Whether the input holds nothing that could be about the visitor. */
  isEmpty(name: string): boolean {
    const value = this.valueOf(name);
    return EMPTY.has(value) || value.startsWith(HELPER);
  }

  /** Whether only an identified visitor can have a value for this input. */
  isIdentifying(name: string): boolean {
    const { cookies, credentialHeaders } = this.settings;
    if (name.startsWith('cookie:')) return cookies.roleOf(keyOf(name)) === 'identifying';
    if (name.startsWith('header:'))
      return name === 'header:cookie' || credentialHeaders.includes(keyOf(name));
    return /^(session:|req:(user|auth|sessionID|rawHeaders)$)/.test(name);
  }

  isIgnored(name: string): boolean {
    return this.settings.autoVary?.isIgnored?.(publicName(name)) ?? false;
  }

  /** Whether a bag's key is an input. It is none if it is in the page's key, or is the cache's or the framework's. */
  isInput(kind: string, key: string, bag?: Bag): boolean {
    if (kind === 'query') return isDropped(this.settings, key);
    if (kind === 'locals') return key !== 'hole' || !this.#holes?.helper || bag?.hole !== this.#holes.helper;
    return !UNCOUNTED_HEADERS[kind]?.has(key);
  }

  /** Which of the objects whose keys are inputs this is, as in `res.locals.session = req.session`. */
  bagKindOf(value: unknown): 'session' | 'cookie' | 'header' | undefined {
    if (!isObject(value)) return undefined;
    const { session, cookies, headers } = this.req;
    if (value === session) return 'session';
    return value === cookies ? 'cookie' : value === headers ? 'header' : undefined;
  }

  #evaluate(name: string): string {
    const { req, res } = this;
    const [kind, key] = [kindOf(name), keyOf(name)];
    if (kind === 'req') return this.#ofRequest(key);
    if (kind === 'context') return this.#context(name);
    if (kind === 'header') return this.#inBag(kind, req.headers, key);
    if (kind === 'locals') return this.#inBag(kind, localsOf(res), key);
    if (kind === 'session' || kind === 'query') return this.#inBag(kind, req[kind], key);
    if (kind === 'cookie') {
      const both = [req.cookies, req.signedCookies].map((bag) => this.#inBag(kind, bag, key));
      return both.every((value) => value === NOTHING) ? NOTHING : JSON.stringify(both);
    }
    const headers = this.responseHeaders ?? res.getHeaders();
    if (key === ALL) return this.#listing(kind, headers);
    const header = Object.hasOwn(headers, key) ? fieldText(headers[key]) : undefined;
    return (header === undefined ? '' : `${this.#describer.describe(header)} `) + this.#property(res, key);
  }

  #context(name: string): string {
    const context = this.lookUp.runInAsyncScope(() => contextValue(name));
    if (!context) return UNKNOWN;
    const { id, held } = context;
    return held.length === 0
      ? HELPER + id
      : id + this.#describer.describe(held.length === 1 ? held[0] : held);
  }

  #ofRequest(key: string): string {
    const { req, res, settings } = this;
    if (key === 'url') {
      const rewrite = rewriteOf(req, res, settings);
      return rewrite ? this.#describer.describe(rewrite) : NOTHING;
    }
    if (key === 'ip')
      return JSON.stringify([req.ip, req.socket.remoteAddress, req.headers['x-forwarded-for']]);
    // Node's old name for the socket, which apps take for their own.
    if (key === 'client' && req.client === req.socket) return NOTHING;
    if (key !== 'rawHeaders') return this.#property(req, key);
    const isListed = (header = ''): boolean => this.#isListed('header', header.toLowerCase());
    return JSON.stringify(req.rawHeaders.filter((_, index, all) => isListed(all[index - (index % 2)])));
  }

  #isListed(kind: string, key: string, bag?: Bag): boolean {
    if (kind === 'session' && (key === 'cookie' || isUnset(key, bag?.[key]))) return false;
    return this.isInput(kind, key, bag) && !this.isIgnored(`${kind}:${key}`);
  }

  #listing(kind: string, bag: Bag): string {
    const keys = Object.keys(bag).filter((key) => this.#isListed(kind, key, bag));
    if (keys.sort().length === 0) return NOTHING;
    if (!CHOSEN_BY_VISITORS.has(kind)) return JSON.stringify(keys);
    return this.#describer.describe(keys.flatMap((key) => [key, bag[key]]));
  }

  #inBag(kind: string, bag: unknown, key: string): string {
    if (!isObject(bag)) return NOTHING;
    if (key === ALL) return this.#listing(kind, bag);
    if (kind === 'header') return headerValue(bag as Fields, key);
    if (kind === 'locals' && this.#holes?.standInFor(key, originalDescriptor(bag, key)?.value)) return 'hole';
    const isOwn = Object.hasOwn(bag, key);
    if (kind === 'session' && isOwn) {
      if (isUnset(key, bag[key])) return NOTHING;
      // The session's cookie is an instance.
      return key === 'cookie' ? JSON.stringify(bag[key]) : this.#describer.describe(bag[key]);
    }
    // A bag may inherit an entry, or make it up as a proxy does. A method stands for the bag, all of which it can read.
    const value =
      isOwn || isProtocol(key) ? undefined : bag[key === String(Symbol.iterator) ? Symbol.iterator : key];
    if (value === undefined) return this.#property(bag, key);
    return isMethod(bag, key, value) ? this.#describer.identify(bag) : this.#describer.describe(value);
  }

  /** An own property, or a getter's result. Several symbols may have one name. */
  #property(target: object, name: string): string {
    const symbols = name.startsWith('Symbol(') ? Object.getOwnPropertySymbols(target) : [];
    const found = [name, ...symbols.filter((key) => key.toString() === name)].flatMap((key) => {
      const property = originalDescriptor(target, key);
      if (!property || isInherited(target, key, property)) return [];
      const value: unknown = property.get ? peek(this.req, () => property.get?.call(target)) : property.value;
      const bag = this.bagKindOf(value);
      return bag ? HELPER + bag : this.#describer.describe(value);
    });
    return found.length > 1 ? JSON.stringify(found) : (found[0] ?? NOTHING);
  }
}
