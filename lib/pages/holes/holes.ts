// The holes of one response: the markers that its handler is given, and the texts that take their places.
import type { ServerResponse } from 'node:http';
import { markerSource, type MarkerSource, type TextParts } from '../../cache/values/markers';
import type { MaybePromise } from '../../common/async';
import { isObject, isThenable } from '../../common/checks';
import { invalid, show } from '../../common/errors';
import { formatCacheControl, parseCacheControl } from '../../http/cache-control';
import { cookieLines } from '../../http/cookies';
import { noncesIn } from '../../http/nonce';
import type { HoleDefinition } from '../model/dynamic-options';
import type { Observation } from '../model/observation';
import type { HoleCall } from '../model/page';
import { localsOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { HoleValue } from './escape';
import { Filler } from './filler';
import { isHole, Markers } from './markers';
import { shortLived } from '../../internals/short-lived';

// The name prefix of the automatic holes that replace locals which hold a CSP nonce.
const NONCE = 'nonce:';
const MAX_NESTING = 20;
const TOKEN = /^\S{16,}$/;

function isPlainData(value: unknown, depth = 0): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object' || value === null)
    return ['string', 'boolean', 'undefined', 'object'].includes(typeof value);
  const prototype = Object.getPrototypeOf(value) as object | null;
  const isPlain = Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null;
  return isPlain && depth < MAX_NESTING && Object.values(value).every((item) => isPlainData(item, depth + 1));
}

/** Handlebars gives every function that a template calls one more argument, with options of its own. */
function withoutOptions(args: unknown[]): unknown[] {
  const last = args.at(-1);
  return isObject(last) && ['name', 'hash', 'loc'].every((key) => key in last) ? args.slice(0, -1) : args;
}

function textOf(result: unknown, name: string): string {
  if (result === undefined || result === null || result === false) return '';
  if (typeof result === 'string' || typeof result === 'number') return String(result);
  // Accept an object with a `toString` of its own, such as a template engine's safe string.
  const text = isObject(result) ? (result as { toString?(): string }).toString?.() : undefined;
  if (text === undefined || text.startsWith('[object '))
    throw invalid(`holes.${name}: its result`, 'text', result);
  return text;
}

/** A text's longest run of characters that escaping cannot change. */
const coreOf = (text: string): string => text.split(/[^\w-]/).reduce((a, b) => (b.length > a.length ? b : a));

const hasTextIn = (bytes: Buffer, text: string): boolean =>
  bytes.includes(text) || bytes.includes(Buffer.from(text, 'utf16le'));

export class Holes implements MarkerSource {
  /** The Set-Cookie lines that holes have added. They belong to this visitor, and do not stop the storing. */
  readonly cookies: string[] = [];
  /** Whether the response has been, or may yet be, filled for its visitor. */
  isPersonal = false;
  hasFailed = false;
  /** Whether the handler has read the real value of a local that has a hole. */
  hasGivenRealLocal = false;
  markers: Markers | undefined;
  /** Called before a hole runs during a render. The function that it returns is called when the hole has ended. */
  onRun: (() => () => void) | undefined;
  readonly req: AppRequest;
  readonly res: ServerResponse;
  readonly observation: Observation;
  settings: PageSettings;
  #definitions: ReadonlyMap<string, HoleDefinition> = new Map();
  #nonces: readonly string[] = [];
  #filler: Filler | undefined;
  #results: Map<string, MaybePromise<HoleValue>> | undefined;

  constructor(req: AppRequest, res: ServerResponse, settings: PageSettings, observation: Observation) {
    this.req = req;
    this.res = res;
    this.settings = settings;
    this.observation = observation;
  }

  /** Adds a cache layer's holes, and exposes `hole` to views through `res.locals`. */
  define(settings: PageSettings): void {
    const { holes, autoVary } = (this.settings = settings);
    if (autoVary) this.#nonces = noncesIn((name) => this.res.getHeader(name));
    if (!holes || holes === this.#definitions) return;
    this.#definitions = this.#definitions.size === 0 ? holes : new Map([...this.#definitions, ...holes]);
    const locals = localsOf(this.res);
    if (locals)
      locals.hole = shortLived((name: string, ...args: unknown[]) => this.marker(name, withoutOptions(args)));
  }

  /** Runs the app, so that cached fragments can find these holes. */
  run<T>(work: () => T): T {
    return markerSource.run(this, work);
  }

  /** From here on, the markers in what the app sends are filled. */
  startFilling(): Filler {
    return (this.#filler ??= new Filler(this));
  }

  /** Lets the output pass unchanged, because its holes have been filled already. */
  stopFilling(): void {
    this.#filler?.letThrough();
  }

  knows(name: string): boolean {
    return this.#definitionOf(name) !== undefined;
  }

  marker(name: string, args: readonly unknown[]): string {
    if (!this.knows(name)) {
      throw new TypeError(
        `hole: unknown hole ${show(name)}; the holes option has: ${[...this.#definitions.keys()].join(', ') || 'none'}`,
      );
    }
    if (!isPlainData(args))
      throw invalid(`hole: the arguments of ${show(name)}`, 'plain data, as in JSON', args);
    const json = JSON.stringify(args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1));
    if (this.markers?.isIn(json))
      throw new TypeError(`hole: an argument of ${show(name)} holds another hole's marker`);
    this.startFilling();
    return (this.markers ??= new Markers()).markerFor([name, json]);
  }

  /**
   * The name of the hole that replaces this local, if any. Only a non-empty string is replaced, because a
   * marker is truthy and would change the result of a template's `if`.
   */
  standInFor(local: string, value: unknown): string | undefined {
    if (typeof value !== 'string' || value === '') return undefined;
    if (this.#definitions.has(local)) return local;
    return this.#nonces.includes(value) ? NONCE + local : undefined;
  }

  /** The real value of the local that this hole replaces, if there is one. */
  valueStoodFor(name: string): string | undefined {
    const local = name.startsWith(NONCE) ? name.slice(NONCE.length) : name;
    const value = this.observation.pause(() => localsOf(this.res)?.[local]);
    return this.standInFor(local, value) === name ? (value as string) : undefined;
  }

  /** This visitor's nonces, and the values of the replaced locals that look like tokens. */
  tokens(): string[] {
    const locals = localsOf(this.res) ?? {};
    const values = this.observation.pause(() => [...this.#definitions.keys()].map((name) => locals[name]));
    return [
      ...this.#nonces,
      ...values.filter((value) => typeof value === 'string' && TOKEN.test(value)),
    ] as string[];
  }

  /** Returns the holes' texts in order. The holes run concurrently, and each at most once per response. */
  fill(calls: readonly HoleCall[], duringRender: boolean): MaybePromise<HoleValue[]> {
    const results = (this.#results ??= new Map<string, MaybePromise<HoleValue>>());
    const values = calls.map((call) => {
      const key = call[0] + call[1];
      let result = results.get(key);
      if (!result) {
        result = duringRender ? this.#callDuringRender(call) : this.#call(call);
        results.set(key, result);
      }
      return result;
    });
    return values.some((value) => value instanceof Promise)
      ? Promise.all(values.map(async (value) => value))
      : (values as HoleValue[]);
  }

  /** Notes the cookies that are set from now until the returned function is called. */
  watchCookies(): () => void {
    const lines = (): string[] => cookieLines((name) => this.res.getHeader(name));
    const before = lines();
    return () => void this.cookies.push(...lines().filter((line) => !before.includes(line)));
  }

  /** Marks a filled response private, and removes the validator and range headers, which no longer match its body. */
  finalizeHeaders(): void {
    if (!this.isPersonal) return;
    const { res } = this;
    for (const name of ['etag', 'last-modified', 'expires', 'accept-ranges']) res.removeHeader(name);
    const given = parseCacheControl(res.getHeader('cache-control'));
    const kept = ['no-store', 'no-transform'].filter((name) => given.has(name));
    const directives = new Map<string, true>(['private', 'no-cache', ...kept].map((name) => [name, true]));
    res.setHeader('Cache-Control', kept.length === 0 ? 'private, no-cache' : formatCacheControl(directives));
  }

  hasMarkerIn(bytes: Buffer): boolean {
    return this.markers?.isIn(bytes) ?? false;
  }

  hasTokenIn(bytes: Buffer): boolean {
    return this.tokens()
      .map(coreOf)
      .some((core) => core.length >= 6 && hasTextIn(bytes, core));
  }

  mayHaveLocalIn(bytes: Buffer, isText: boolean): boolean {
    if (this.hasGivenRealLocal) return true;
    const locals = this.observation.pause(() => localsOf(this.res));
    if (!isText || !locals) return false;
    // Reads go unseen ahead of the look-up, and of a local that is set behind it. Those have no getter.
    return [...this.#definitions.keys()].some((name) => {
      const value: unknown = Object.getOwnPropertyDescriptor(locals, name)?.value;
      return typeof value === 'string' && value !== '' && hasTextIn(bytes, coreOf(value));
    });
  }

  split(text: string): TextParts {
    return this.markers?.splitText(text) ?? [text];
  }

  join(parts: TextParts): string {
    return parts
      .map((part) => (isHole(part) ? this.marker(part[0], JSON.parse(part[1]) as unknown[]) : part))
      .join('');
  }

  #definitionOf(name: string): HoleDefinition | undefined {
    const defined = this.#definitions.get(name);
    if (defined || typeof name !== 'string' || !name.startsWith(NONCE)) return defined;
    const nonce = this.observation.pause(() => localsOf(this.res)?.[name.slice(NONCE.length)]);
    return this.#nonces.includes(nonce as string) ? { fill: () => nonce, isHtml: false } : undefined;
  }

  #callDuringRender(call: HoleCall): MaybePromise<HoleValue> {
    const ended = this.onRun?.();
    const result = this.observation.pauseThroughout(() => this.#call(call));
    if (result instanceof Promise) return result.finally(ended);
    ended?.();
    return result;
  }

  /** Rejects instead of throwing, so that the holes that are already running cannot cause unhandled rejections. */
  #call([name, args]: HoleCall): MaybePromise<HoleValue> {
    try {
      const { fill, isHtml } = this.#definitionOf(name) as HoleDefinition;
      const valueOf = (result: unknown): HoleValue => {
        const text = textOf(result, name);
        if (this.markers?.isIn(text)) throw new TypeError(`holes.${name}: a hole cannot hold another hole`);
        return { text, isHtml };
      };
      const result = fill(this.req, this.res, ...(args === '[]' ? [] : (JSON.parse(args) as unknown[])));
      return isThenable(result) ? Promise.resolve(result).then(valueOf) : valueOf(result);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }
}
