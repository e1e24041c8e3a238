// The functions that fill one response's holes, their results, and what those mean for the response's headers.
import { AsyncResource } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { apartFromPage, expiriesOf } from '../../cache/expiry/request-scope';
import { andThen, type MaybePromise } from '../../common/async';
import { invalid, isObject, isThenable, show } from '../../common/errors';
import { getOrInsert } from '../../common/state';
import { parseCacheControl } from '../../http/cache-control';
import { noncesIn } from '../../http/per-request';
import { cutShort } from '../../internals/http2';
import type { Observation } from '../model/observation';
import type { HoleCall } from '../model/page';
import { localsOf, type AppRequest } from '../model/request';
import type { HoleDefinition, PageSettings } from '../model/settings';
import type { HoleValue } from './escape';
import { Markers, URL_ENCODED } from './markers';

/** Ahead of the name of a local that holds a CSP nonce, it names the hole that such a local gets by itself. */
export const NONCE = 'nonce:';
const MAX_NESTING = 20;
const PAGE_HEADERS = /^(content-(?!security)|etag|last-modified|location|expires|transfer-encoding)/;

function isPlainData(value: unknown, depth = 0): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object' || value === null)
    return ['string', 'boolean', 'undefined', 'object'].includes(typeof value);
  const prototype = Object.getPrototypeOf(value) as object | null;
  const isPlain = Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null;
  return isPlain && depth < MAX_NESTING && Object.values(value).every((item) => isPlainData(item, depth + 1));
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

const urlEncoded = ({ text }: HoleValue): HoleValue => ({ text: encodeURIComponent(text), isHtml: false });

export class HoleFunctions {
  readonly markers = new Markers();
  /** The Set-Cookie lines that holes have added. They belong to this visitor, and do not stop the storing. */
  readonly cookies: string[] = [];
  /** Whether the response has been, or may yet be, filled for its visitor. */
  isPersonal = false;
  protected definitions: ReadonlyMap<string, HoleDefinition> = new Map();
  protected nonces: readonly string[] = [];
  /** Called before a hole runs during a render. The function that it returns is called when the hole has ended. */
  onRun: (() => () => void) | undefined;
  /** The async context at the look-up. The one in which a response is sent may be another request's. */
  #context!: AsyncResource;
  #results: Map<string, MaybePromise<HoleValue>> | undefined;

  constructor(
    readonly req: AppRequest,
    readonly res: ServerResponse,
    /** Those of the latest layer. */
    public settings: PageSettings,
    readonly observation: Observation,
  ) {}

  /** Adds a cache layer's holes. */
  define(settings: PageSettings): void {
    const { holes, autoVary } = (this.settings = settings);
    this.#context = new AsyncResource('cachepage.hole');
    if (autoVary) this.nonces = noncesIn((name) => this.res.getHeader(name));
    if (!holes || holes === this.definitions) return;
    this.definitions = this.definitions.size === 0 ? holes : new Map([...this.definitions, ...holes]);
  }

  knows(name: string): boolean {
    if (typeof name !== 'string') return false;
    if (name.startsWith(URL_ENCODED)) return this.knows(name.slice(URL_ENCODED.length));
    return this.#definitionOf(name) !== undefined;
  }

  /** Checks the name and the arguments that a handler has given. */
  protected toCall(name: string, args: readonly unknown[]): HoleCall {
    if (!this.knows(name)) {
      throw new TypeError(
        `hole: unknown hole ${show(name)}; the holes option has: ${[...this.definitions.keys()].join(', ') || 'none'}`,
      );
    }
    if (!isPlainData(args))
      throw invalid(`hole: the arguments of ${show(name)}`, 'plain data, as in JSON', args);
    const json = JSON.stringify(args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1));
    if (this.markers.isIn(json))
      throw new TypeError(`hole: an argument of ${show(name)} holds another hole's marker`);
    return [name, json];
  }

  /** The real value of a local. */
  protected local(name: string): unknown {
    return this.observation.pause(() => localsOf(this.res)?.[name]);
  }

  /** Returns the holes' texts in order. The holes run concurrently, and each at most once per response. */
  valuesOf(calls: readonly HoleCall[], duringRender: boolean): MaybePromise<HoleValue[]> {
    if (calls.length === 0) return [];
    const values = this.#context.runInAsyncScope(() =>
      apartFromPage(() => calls.map((call) => this.#resultOf(call, duringRender))),
    );
    const all = values.some((value) => value instanceof Promise)
      ? Promise.all(values.map(async (value) => value))
      : (values as HoleValue[]);
    // Output that waits for a hole is past the point at which a write to a database would hold it back.
    return duringRender ? andThen(all, (texts) => andThen(expiriesOf(this.res), () => texts)) : all;
  }

  /** Marks a filled response private, and removes the validator and range headers, which no longer match its body. */
  finalizeHeaders(): void {
    if (!this.isPersonal) return;
    for (const name of ['etag', 'last-modified', 'expires', 'accept-ranges']) this.res.removeHeader(name);
    const given = parseCacheControl(this.res.getHeader('cache-control'));
    const kept = ['no-store', 'no-transform'].filter((name) => given.has(name));
    this.res.setHeader('Cache-Control', ['private, no-cache', ...kept].join(', '));
  }

  /** Ends a response whose hole has failed, where no error handler can be reached any more. */
  fail(end: (body: Buffer) => unknown): void {
    const { res } = this;
    if (res.headersSent) return cutShort(res);
    for (const name of res.getHeaderNames())
      if (PAGE_HEADERS.test(name) || this.markers.isIn(String(res.getHeader(name)))) res.removeHeader(name);
    res.statusCode = 500;
    res.statusMessage = '';
    res.setHeader('Content-Type', 'text/plain; charset=utf-8');
    res.setHeader('Cache-Control', 'no-store');
    try {
      end(Buffer.from('Internal Server Error'));
    } catch {
      // Outer middleware has thrown, and no caller is left to catch it.
      cutShort(res);
    }
  }

  #definitionOf(name: string): HoleDefinition | undefined {
    if (!name.startsWith(NONCE)) return this.definitions.get(name);
    const nonce = this.local(name.slice(NONCE.length));
    return this.nonces.includes(nonce as string) ? { fill: () => nonce, isHtml: false } : undefined;
  }

  #resultOf(call: HoleCall, duringRender: boolean): MaybePromise<HoleValue> {
    const results = (this.#results ??= new Map<string, MaybePromise<HoleValue>>());
    return getOrInsert(results, call.join(''), () =>
      duringRender ? this.#callDuringRender(call) : this.#call(call),
    );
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
      if (name.startsWith(URL_ENCODED))
        return andThen(this.#resultOf([name.slice(URL_ENCODED.length), args], false), urlEncoded);
      const { fill, isHtml } = this.#definitionOf(name) as HoleDefinition;
      const valueOf = (result: unknown): HoleValue => {
        const text = textOf(result, name);
        if (this.markers.isIn(text)) throw new TypeError(`holes.${name}: a hole cannot hold another hole`);
        return { text, isHtml };
      };
      const result = fill(this.req, this.res, ...(args === '[]' ? [] : (JSON.parse(args) as unknown[])));
      return isThenable(result) ? Promise.resolve(result).then(valueOf) : valueOf(result);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }
}
