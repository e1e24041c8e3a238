// The values that one request has for the inputs of a page, such as `header:x-theme` or `session:user`.
import type { ServerResponse } from 'node:http';
import { digest } from '../../common/hash';
import { fieldText, type Fields } from '../../http/fields';
import type { Holes } from '../holes/holes';
import type { Observation } from '../model/observation';
import { isInputName } from '../model/page';
import { localsOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { Describer, isNothing, NOTHING } from './describe';
import {
  addedProperties,
  ADDRESS,
  ALL,
  OWN_TO_REQUESTS,
  OWN_TO_RESPONSES,
  publicName,
  RESULT,
  UNCOUNTED_REQUEST_HEADERS,
  UNCOUNTED_RESPONSE_HEADERS,
} from './names';
import { originalDescriptor } from '../model/properties';
import { rewriteOf } from './rewrite';

type Bag = Record<string, unknown>;

export const REWRITTEN_URL = 'req:url';
const LONGEST_VALUE = 64;

const shortened = (text: string): string => (text.length > LONGEST_VALUE ? digest(text) : text);
const bagOf = (value: unknown): Bag | undefined =>
  typeof value === 'object' && value !== null ? (value as Bag) : undefined;
const own = (bag: Bag | undefined, key: string): unknown =>
  bag && Object.hasOwn(bag, key) ? bag[key] : undefined;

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
  readonly req: AppRequest;
  readonly res: ServerResponse;
  readonly observation: Observation;
  readonly holes: Holes | undefined;
  /** The response's headers at the look-up, once a handler may be changing them. */
  responseHeaders: Fields | undefined;
  /** The properties that have kept this request from an anonymous visitor's page. */
  oddProperties: readonly string[] = [];
  /** Whether middleware has changed the request's path or query, or has set a status, ahead of the look-up. */
  readonly isRewritten: boolean;
  readonly #settings: PageSettings;
  readonly #values = new Map<string, string>();
  readonly #describer: Describer;
  #requestProperties: string[] | undefined;
  #responseProperties: string[] | undefined;
  #unique: Set<string> | undefined;

  constructor(
    req: AppRequest,
    res: ServerResponse,
    settings: PageSettings,
    observation: Observation,
    holes: Holes | undefined,
  ) {
    this.req = req;
    this.res = res;
    this.observation = observation;
    this.holes = holes;
    this.#settings = settings;
    this.#describer = new Describer([req, res]);
    const rewrite = rewriteOf(req, res);
    this.isRewritten = rewrite !== undefined;
    this.#values.set(REWRITTEN_URL, rewrite ? digest(this.#describer.describe(rewrite)) : NOTHING);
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
    this.#describer.isUnique = false;
    try {
      value = shortened(this.observation.pause(() => this.#evaluate(name)));
    } catch {
      // A getter of the app's has thrown, so this request is like no other.
      value = this.#describer.identify({});
    }
    if (this.#describer.isUnique) (this.#unique ??= new Set()).add(name);
    this.#values.set(name, value);
    return value;
  }

  isNothing(name: string): boolean {
    const value = this.valueOf(name);
    return value === NOTHING || value === 'object null' || value.startsWith('function/');
  }

  /** Whether another request could have the same value. */
  isComparable(name: string): boolean {
    this.valueOf(name);
    return !this.#unique?.has(name);
  }

  /** Those of the values so far that no other request could have. */
  uncomparable(): string[] {
    return this.#unique ? [...this.#unique] : [];
  }

  isIgnored(name: string): boolean {
    return this.#settings.autoVary?.isIgnored?.(publicName(name)) ?? false;
  }

  /** The properties that middleware has put on the request and the response, as inputs are named. */
  properties(): string[] {
    const ofRequest = this.requestProperties().map((key) => `req:${key}`);
    return [
      ...ofRequest.filter((name) => !this.isIgnored(name)),
      ...this.responseProperties().map((key) => `res:${key}`),
    ];
  }

  requestProperties(): readonly string[] {
    return (this.#requestProperties ??= addedProperties(this.req, OWN_TO_REQUESTS));
  }

  /** Whether a property that `properties` has named for another request is there. */
  hasProperty(name: string): boolean {
    return Object.hasOwn(name.startsWith('req:') ? this.req : this.res, name.slice('req:'.length));
  }

  /** The properties that middleware has put on the response. No read of an absent one can be seen there. */
  responseProperties(): readonly string[] {
    const isPresent = (name: string): boolean =>
      !this.isIgnored(`res:${name}`) && (this.res as unknown as Bag)[name] !== undefined;
    return (this.#responseProperties ??= addedProperties(this.res, OWN_TO_RESPONSES).filter(isPresent));
  }

  #evaluate(name: string): string {
    const colon = name.indexOf(':');
    const [kind, key] = [name.slice(0, colon), name.slice(colon + 1)];
    const req = this.req as AppRequest & Bag;
    if (kind === 'header') {
      return key === ALL
        ? this.#keys(kind, req.headers, (header) => !UNCOUNTED_REQUEST_HEADERS.has(header))
        : headerValue(req.headers, key);
    }
    if (kind === 'cookie') return this.#cookie(key, bagOf(req.cookies), bagOf(req.signedCookies));
    if (kind === 'session') return this.#session(key, bagOf(req.session));
    if (kind === 'locals') return this.#local(key, localsOf(this.res));
    if (kind === 'req') return this.#ofRequest(name, key);
    const headers = this.responseHeaders ?? this.res.getHeaders();
    if (key === ALL) return this.#keys(kind, headers, (header) => !UNCOUNTED_RESPONSE_HEADERS.has(header));
    const header = fieldText(headers[key]);
    return (
      (header === undefined ? '' : `${this.#describer.describe(header)} `) +
      this.#property(this.res, key, false)
    );
  }

  #keys(kind: string, bag: object | undefined, counts: (key: string) => boolean): string {
    const keys = Object.keys(bag ?? {}).filter((key) => counts(key) && !this.isIgnored(`${kind}:${key}`));
    return keys.length === 0 ? NOTHING : JSON.stringify(keys.sort());
  }

  #cookie(key: string, plain: Bag | undefined, signed: Bag | undefined): string {
    if (key === ALL) return this.#keys('cookie', { ...plain, ...signed }, () => true);
    const values = [own(plain, key), own(signed, key)];
    return values.every((value) => value === undefined) ? NOTHING : this.#describer.describe(values);
  }

  #session(key: string, session: Bag | undefined): string {
    if (key === ALL)
      return this.#keys('session', session, (name) => name !== 'cookie' && !isNothing(session?.[name]));
    const value = session?.[key];
    if (isNothing(value)) return NOTHING;
    // A session is stored as JSON, so that is all there is to its values.
    return this.#describer.describe(typeof value === 'object' ? JSON.parse(JSON.stringify(value)) : value);
  }

  #local(key: string, locals: Bag | undefined): string {
    const hasValue = (name: string): boolean => {
      const property = Object.getOwnPropertyDescriptor(locals, name);
      return name !== 'hole' && (property?.get !== undefined || !isNothing(property?.value));
    };
    if (key === ALL) return this.#keys('locals', locals, hasValue);
    if (!locals) return NOTHING;
    const property = originalDescriptor(locals, key);
    if (this.holes?.standInFor(key, property?.value)) return 'hole';
    return this.#property(locals, key, true);
  }

  #ofRequest(name: string, key: string): string {
    const req = this.req as AppRequest & { ip?: string };
    if (name === ADDRESS)
      return JSON.stringify([req.ip, req.socket.remoteAddress, req.headers['x-forwarded-for']]);
    if (key !== 'rawHeaders') return this.#property(req, key, false);
    const counts = (header = ''): boolean =>
      !UNCOUNTED_REQUEST_HEADERS.has(header) && !this.isIgnored(`header:${header}`);
    return JSON.stringify(
      req.rawHeaders.filter((_, index, all) => counts(all[index - (index % 2)]?.toLowerCase())),
    );
  }

  /** A function or a getter counts as being there. What it gives is an input only if it reads no other. */
  #property(target: object, key: string, isEmptyNothing: boolean): string {
    const wantsResult = key.endsWith(RESULT);
    const property = originalDescriptor(target, publicName(key));
    if (property?.get && !wantsResult) return 'function/get';
    const value: unknown = property?.get ? property.get.call(target) : property?.value;
    if (typeof value === 'function' && !wantsResult) return `function/${value.name}/${value.length}`;
    if (typeof value === 'object' && value !== null && this.#isWatchedBag(value)) return 'function/watched';
    return isEmptyNothing && isNothing(value) ? NOTHING : this.#describer.describe(value);
  }

  /** As in `res.locals.session = req.session`. Its keys are inputs of their own. */
  #isWatchedBag(value: object): boolean {
    const req = this.req as AppRequest & Bag;
    return value === req || value === req.session || value === req.cookies || value === req.headers;
  }
}
