// The values that one request has for the inputs of a page, such as `header:x-theme` or `session:user`.
import { AsyncResource } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { digest } from '../../common/hash';
import { fieldText, type Fields } from '../../http/fields';
import type { Observation } from '../model/observation';
import { publicName, isInputName } from '../model/page';
import { inheritedDescriptor, originalDescriptor, unwrapped } from '../model/properties';
import { localsOf, urlOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { RequestState } from '../response/request-state';
import { contextValue } from './contexts';
import { Describer, isEmpty, isObject, NOTHING } from './describe';
import { HELPER, recognise } from './libraries';
import {
  ADDRESS,
  ALL,
  isMethod,
  isProtocol,
  kindOf,
  REWRITTEN_URL,
  UNCOUNTED_REQUEST_HEADERS,
  UNCOUNTED_RESPONSE_HEADERS,
} from './names';
import { rewriteOf } from './rewrite';
import { isUnset, peek } from './session';

type Bag = Record<PropertyKey, unknown>;

const LONGEST_VALUE = 64;

function shortened(text: string): string {
  if (text.length <= LONGEST_VALUE) return text;
  return (text.startsWith(HELPER) ? HELPER : '') + digest(text);
}

const bagOf = (value: unknown): Bag | undefined => (isObject(value) ? value : undefined);

function headerValue(headers: Fields, name: string): string {
  const text = fieldText(headers[name]);
  return text === undefined ? NOTHING : shortened(`"${text}`);
}

/** A request's headers, which also answer for the inputs that are headers. It is all that the front door knows. */
export function withHeaderInputs(headers: Fields): Fields {
  const isHeader = (name: string): boolean => name.startsWith('header:') && name !== `header:${ALL}`;
  return new Proxy(headers, {
    get: (_, name: string) =>
      isHeader(name) ? headerValue(headers, name.slice('header:'.length)) : headers[name],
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
  readonly #holes: RequestState['holes'];
  readonly #values = new Map<string, string>();
  readonly #describer: Describer;
  readonly #lookUp = new AsyncResource('cachepage.lookup');
  #unique: Set<string> | undefined;

  constructor(
    req: AppRequest,
    res: ServerResponse,
    settings: PageSettings,
    { observation, holes }: RequestState,
  ) {
    this.req = req as AppRequest & Bag;
    this.res = res;
    this.settings = settings;
    this.observation = observation;
    this.#holes = holes;
    this.#describer = new Describer(
      observation.id,
      (getter) => peek(req, getter),
      (value) => recognise(value, req, res),
    );
    this.isRewritten = this.valueOf(REWRITTEN_URL) !== NOTHING;
  }

  /** These headers, which also answer for each input by its name. A variant is chosen by them. */
  fieldsWith(headers: Fields): Fields {
    return new Proxy(headers, {
      get: (_, name: string) => (isInputName(name) ? this.valueOf(name) : headers[name]),
    });
  }

  valueOf(name: string): string {
    let value = this.#values.get(name);
    if (value !== undefined) return value;
    // This is not kept, as the handler may be about to show which storage has the name.
    if (name.startsWith('context:') && !this.atLookUp(() => contextValue(name))) return 'unknown';
    value = this.currentValueOf(name);
    if (this.#describer.isUnique) (this.#unique ??= new Set()).add(name);
    this.#values.set(name, value);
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

  /** Runs `read` in the async context of the look-up. */
  atLookUp<T>(read: () => T): T {
    return this.#lookUp.runInAsyncScope(read);
  }

  /** Whether the input holds nothing that could be about the visitor. */
  isEmpty(name: string): boolean {
    const value = this.valueOf(name);
    return isEmpty(value) || value.startsWith(HELPER);
  }

  /** Whether the input holds an object that no earlier request had. */
  isUnique(name: string): boolean {
    this.valueOf(name);
    return this.#unique?.has(name) ?? false;
  }

  isIgnored(name: string): boolean {
    return this.settings.autoVary?.isIgnored?.(publicName(name)) ?? false;
  }

  /** Whether `query` leaves a parameter of this name out of the key. */
  isDropped(parameter: string): boolean {
    return this.settings.filterUrl?.(`/?${new URLSearchParams([[parameter, '']]).toString()}`) === '/';
  }

  /** Whether this local is the `hole` function that the cache gives to views. */
  isOwnLocal(locals: Bag | undefined, key: string): boolean {
    return key === 'hole' && this.#holes !== undefined && typeof locals?.hole === 'function';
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
    const kind = kindOf(name);
    const key = name.slice(kind.length + 1);
    if (kind === 'header')
      return key === ALL ? this.#whole(kind, req.headers) : headerValue(req.headers, key);
    if (kind === 'query') return key === ALL ? this.#whole(kind, req.query) : this.#entry(req.query, key);
    if (kind === 'cookie') {
      const [plain, signed] = [req.cookies, req.signedCookies].map((bag) =>
        key === ALL ? this.#whole(kind, bag) : this.#entry(bag, key),
      );
      return plain === NOTHING && signed === NOTHING ? NOTHING : JSON.stringify([plain, signed]);
    }
    if (kind === 'session') return this.#session(key, bagOf(req.session));
    if (kind === 'locals') return this.#local(key, localsOf(res));
    if (kind === 'req') return this.#ofRequest(name, key);
    if (kind === 'context') return this.#context(name);
    const headers = this.responseHeaders ?? res.getHeaders();
    if (key === ALL) return this.#keys(kind, headers, (header) => !UNCOUNTED_RESPONSE_HEADERS.has(header));
    const header = Object.hasOwn(headers, key) ? fieldText(headers[key]) : undefined;
    return (header === undefined ? '' : `${this.#describer.describe(header)} `) + this.#property(res, key);
  }

  #context(name: string): string {
    const { id = '', held = [] } = this.atLookUp(() => contextValue(name)) ?? {};
    return held.length === 0
      ? HELPER + id
      : id + this.#describer.describe(held.length === 1 ? held[0] : held);
  }

  #keys(kind: string, bag: object | undefined, counts: (key: string) => boolean): string {
    const keys = Object.keys(bag ?? {}).filter((key) => counts(key) && !this.isIgnored(`${kind}:${key}`));
    return keys.length === 0 ? NOTHING : JSON.stringify(keys.sort());
  }

  /** The keys and the values. Visitors choose these keys, so they must not each become an input of the URL. */
  #whole(kind: string, bag: unknown): string {
    const counts = (key: string): boolean =>
      (kind === 'query' ? this.isDropped(key) : kind !== 'header' || !UNCOUNTED_REQUEST_HEADERS.has(key)) &&
      !this.isIgnored(`${kind}:${key}`);
    const entries = Object.entries(bagOf(bag) ?? {}).filter(([key]) => counts(key));
    entries.sort(([a], [b]) => (a < b ? -1 : 1));
    return entries.length === 0 ? NOTHING : this.#describer.describe(entries.flat());
  }

  #session(key: string, session: Bag | undefined): string {
    if (key === ALL)
      return this.#keys('session', session, (name) => name !== 'cookie' && !isUnset(name, session?.[name]));
    if (!session || !Object.hasOwn(session, key)) return this.#entry(session, key);
    const value = session[key];
    if (isUnset(key, value)) return NOTHING;
    // The session's cookie is an instance.
    return key === 'cookie' ? JSON.stringify(value) : this.#describer.describe(value);
  }

  #local(key: string, locals: Bag | undefined): string {
    if (key === ALL) return this.#keys('locals', locals, (name) => !this.isOwnLocal(locals, name));
    if (locals && this.#holes?.standInFor(key, originalDescriptor(locals, key)?.value)) return 'hole';
    return this.#entry(locals, key);
  }

  #ofRequest(name: string, key: string): string {
    const { req, res, settings } = this;
    if (name === REWRITTEN_URL) {
      const keyedUrl = req.url === urlOf(req) ? '' : (settings.filterUrl?.(urlOf(req)) ?? urlOf(req));
      const rewrite = rewriteOf(req, res, keyedUrl, (parameter) => this.isDropped(parameter));
      return rewrite ? this.#describer.describe(rewrite) : NOTHING;
    }
    if (name === ADDRESS)
      return JSON.stringify([req.ip, req.socket.remoteAddress, req.headers['x-forwarded-for']]);
    // Node's old name for the socket, which apps take for their own.
    if (key === 'client' && req.client === req.socket) return NOTHING;
    if (key !== 'rawHeaders') return this.#property(req, key);
    const counts = (header = ''): boolean =>
      !UNCOUNTED_REQUEST_HEADERS.has(header) && !this.isIgnored(`header:${header}`);
    return JSON.stringify(
      req.rawHeaders.filter((_, index, all) => counts(all[index - (index % 2)]?.toLowerCase())),
    );
  }

  /** A bag may inherit an entry, or make it up as a proxy does. A method stands for the bag, all of which it can read. */
  #entry(bag: unknown, key: string): string {
    if (!isObject(bag) || Object.hasOwn(bag, key) || isProtocol(key)) return this.#property(bag, key);
    const value = bag[key === String(Symbol.iterator) ? Symbol.iterator : key];
    if (value === undefined) return this.#property(bag, key);
    return isMethod(bag, key, value) ? this.#describer.identify(bag) : this.#describer.describe(value);
  }

  /** An own property, or a getter's result. Several symbols may have one name. */
  #property(target: unknown, name: string): string {
    if (!isObject(target)) return NOTHING;
    const symbols = name.startsWith('Symbol(') ? Object.getOwnPropertySymbols(target) : [];
    const found = [name, ...symbols.filter((key) => key.toString() === name)].flatMap((key) => {
      const property = originalDescriptor(target, key);
      if (!property) return [];
      const value: unknown = property.get
        ? peek(this.req, () => property.get?.call(target))
        : unwrapped(property.value);
      if (typeof value === 'function' && value === inheritedDescriptor(target, key)?.value) return [];
      const bag = this.bagKindOf(value);
      return bag ? HELPER + bag : this.#describer.describe(value);
    });
    return found.length > 1 ? JSON.stringify(found) : (found[0] ?? NOTHING);
  }
}
