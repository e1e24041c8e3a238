// The state that all cache layers on one request share, and the calls by which a handler adds to it.
import type { ServerResponse } from 'node:http';
import { toTags } from '../../cache/expiry/names';
import { scopeOf } from '../../cache/expiry/request-scope';
import type { TagScope } from '../../cache/expiry/tag-scope';
import type { MaybePromise } from '../../common/async';
import { invalid, show } from '../../common/errors';
import { processWide } from '../../common/state';
import type { Fields } from '../../http/fields';
import { noncesIn } from '../../http/per-request';
import { addNeverCacheHeaders } from '../../http/response-headers';
import { finalHeadHook, hasFinalHead, onFinalHead } from '../../internals/final-head';
import { shareShapes } from '../../internals/v8';
import { noteSpan, warnOnce } from '../../observe/events';
import { consequencesOf, type Reason } from '../../observe/reasons';
import { Holes } from '../holes/holes';
import type { PageKey } from '../model/key';
import { Observation } from '../model/observation';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { noteRenewedCookies } from '../model/visitor';
import { addCdnHeaders, type CdnHead, type OutgoingPage } from './cdn-headers';
import { setCacheStatus, traceBypass } from './trace';

interface ForeignState {
  takeOver?: () => unknown;
  layers?: number;
}

const TWO_RELEASES =
  'Two different releases of cachepage handle one request. They do not share caches or tags; ' +
  'run "npm ls cachepage", and keep one.';

/** The page that a response was made from, or has become. */
export interface ServedPage {
  page: Page;
  key: PageKey;
  settings: PageSettings;
  /** The request's headers at the look-up. */
  request: Fields;
}

/** How one cache layer handles a response. If a request has several layers, the innermost finalizes the headers. */
export interface Responder {
  /** Runs the handler, for a responder that has to be around it. */
  run?(handler: () => unknown): unknown;
  /** Called when the head is final. */
  finalizeHeaders(): void;
  /** Describes the page being sent, if there is one. Called right after `finalizeHeaders`. */
  describePage?(): OutgoingPage | undefined;
  /** The page, or why there is none. */
  readonly outcome: MaybePromise<ServedPage | Reason>;
  /** Called when an inner layer takes over the response, or hands it back. */
  suspend?(): void;
  resume?(): void;
  /** The handler has failed, or has passed the request on. Returns whether this layer keeps the response. */
  handlerLeft?(failed: boolean): boolean;
  /** The handler has made its whole response, so a 304 would save nothing. */
  renderedInFull?(): void;
}

const STATE = processWide('request state', () => Symbol('cachepage'));

type Marked = ServerResponse & Record<symbol, RequestState | undefined>;

/** What the layers of the cache on one request share. */
export class RequestState {
  readonly tags: TagScope;
  /** The settings that `updateCache` leaves for `fetchFromCache`. */
  site: PageSettings | undefined;
  /** The settings of the latest look-up. */
  settings: PageSettings | undefined;
  cdnHead: CdnHead | undefined;
  /** How many look-ups the request has come to. */
  layers = 0;
  responder: Responder | undefined;
  /** Whether the app has called `doNotStore`. */
  isDiscarded = false;
  /** Absent unless a layer has the `holes` option, or needs a hole for a nonce. */
  holes: Holes | undefined;
  #observation: Observation | undefined;
  #hooked = false;
  /** Our hook on the final head, if no other was there before it. */
  #onlyHook: unknown;

  private constructor(private readonly res: ServerResponse) {
    this.tags = scopeOf(res);
  }

  static of(res: ServerResponse): RequestState {
    const known = RequestState.find(res);
    if (known) return known;
    // A stand-in, as in a handler's unit test, may have no request.
    if (res.req) shareShapes(res.req, res);
    noteSpan(res.req);
    return ((res as Marked)[STATE] = new RequestState(res));
  }

  get observation(): Observation {
    return (this.#observation ??= new Observation());
  }

  /** Registers a layer's holes. Under `autoVary`, a CSP nonce that has already been set becomes a hole too. */
  useHoles(req: AppRequest, settings: PageSettings): void {
    const needsHoles =
      settings.holes ?? (settings.autoVary && noncesIn((name) => this.res.getHeader(name)).length > 0);
    if (needsHoles) (this.holes ??= new Holes(req, this.res, settings, this.observation)).define(settings);
  }

  /** Runs the app, so that the values and fragments which it uses can find this request's tags and holes. */
  run<T>(work: () => T): T {
    const { tags, holes } = this;
    return holes ? holes.run(() => tags.run(work)) : tags.run(work);
  }

  /**
   * What has been put on the response by copies of this package that cannot share its state, such as older releases.
   * Every release keeps it under a symbol with the same description.
   */
  #otherCopies(): ForeignState[] {
    // The search is slow, so it is skipped if ours is the only header hook.
    if (finalHeadHook(this.res) === this.#onlyHook) return [];
    const symbols = Object.getOwnPropertySymbols(this.res).filter(
      (s) => s !== STATE && s.description === 'cachepage',
    );
    if (symbols.length > 0) warnOnce('CacheCopyWarning', TWO_RELEASES);
    return symbols.map((symbol) => (this.res as unknown as Record<symbol, ForeignState>)[symbol] ?? {});
  }

  #finalizeHeaders(): void {
    this.responder?.finalizeHeaders();
    this.holes?.finalizeHeaders();
    if ((this.settings ?? this.site)?.autoVary) noteRenewedCookies(this.res.req, this.res);
    this.cdnHead = addCdnHeaders(this.res, this);
  }

  static find(res: ServerResponse): RequestState | undefined {
    return (res as Marked)[STATE];
  }

  /**
   * Stops the renders of incompatible copies of the package, which could store a protected page where a
   * look-up ahead of the access check would find it. Returns how many look-ups those copies have made.
   */
  displaceOtherCopies(): number {
    let lookups = 0;
    for (const other of this.#otherCopies()) {
      other.takeOver?.();
      lookups += other.layers ?? 0;
    }
    return lookups;
  }

  /** How many times incompatible copies of the package have handled this request. */
  countOtherCopies(): number {
    return this.#otherCopies().reduce((count, { layers = 0 }) => count + 1 + layers, 0);
  }

  /** Sets which cache layer, if any, finalizes this response's headers. */
  setResponder(responder: Responder | undefined): void {
    this.responder = responder;
    if (this.#hooked) return;
    this.#hooked = true;
    if (!hasFinalHead(this.res)) return responder?.finalizeHeaders();
    const isFirst = finalHeadHook(this.res) === undefined;
    const finalize = (): void => this.#finalizeHeaders();
    onFinalHead(this.res, () => (this.#observation ? this.#observation.pause(finalize) : finalize()));
    if (isFirst) this.#onlyHook = finalHeadHook(this.res);
  }

  /** Removes the layer that was to finalize the headers, and returns it. */
  takeOver(): Responder | undefined {
    const outer = this.responder;
    this.responder = undefined;
    outer?.suspend?.();
    return outer;
  }

  handBack(outer: Responder | undefined): void {
    this.takeOver();
    this.responder = outer;
    outer?.resume?.();
  }

  /** Keeps one of the package's own responses, such as the dashboard, out of the cache and its counters. */
  withdraw(): void {
    this.takeOver();
    const finalizeHeaders = (): void => setCacheStatus(this.res, 'cachepage; fwd=bypass; detail=no-store');
    this.responder = { outcome: 'no-store', finalizeHeaders };
  }
}

/** Leaves the response uncached, and only reports the reason. */
export class Bypass implements Responder {
  #removeStandIns: (() => void) | undefined;

  /** `causes` are the cookies or the header behind the reason. */
  constructor(
    private readonly req: AppRequest,
    private readonly res: ServerResponse,
    readonly outcome: Reason,
    private readonly causes: readonly string[] = [],
  ) {}

  run(handler: () => unknown): unknown {
    const holes = RequestState.find(this.res)?.holes;
    if (!holes) return handler();
    // A page that is not kept has its holes filled too, and may put them in a cached fragment.
    holes.startFilling();
    this.#removeStandIns = holes.replaceLocals();
    this.res.prependOnceListener('finish', this.#removeStandIns);
    return handler();
  }

  suspend(): void {
    this.#removeStandIns?.();
  }

  finalizeHeaders(): void {
    const requestState = RequestState.find(this.res);
    if (requestState?.layers) requestState.displaceOtherCopies();
    // Only `anonymousOnly` makes an identified visitor skip the look-up, so the route must have that option.
    const obstacle = consequencesOf(this.outcome).isIdentity ? 'anonymous-only' : this.outcome;
    const verdict = { reason: this.outcome, causes: this.causes, obstacles: { [obstacle]: this.causes } };
    traceBypass(this.req, this.res, verdict);
  }
}

/** Tags the page that this response becomes, for `expireTags`. Call it before the response ends. */
export function addCacheTags(res: ServerResponse, ...tags: (string | readonly string[])[]): void {
  // If a tag were passed as `res`, it would be lost, and expiring it would leave the page in the cache.
  if (typeof res?.setHeader !== 'function') throw invalid('addCacheTags: res', 'the response', res);
  RequestState.of(res).tags.add(toTags(tags.flat(), 'addCacheTags: tags'));
}

/**
 * Keeps this response out of the cache, even if its headers have been sent. Call it before the response ends.
 * If the headers have not been sent, it also tells browsers and proxies not to store the response.
 */
export function doNotStore(res: ServerResponse): void {
  if (typeof res?.setHeader !== 'function')
    throw invalid('doNotStore: res', "Node's response, such as Koa's ctx.res or Fastify's reply.raw", res);
  if (Object.isExtensible(res)) RequestState.of(res).isDiscarded = true;
  if (!res.headersSent) addNeverCacheHeaders(res);
}

/**
 * Returns a marker to print where a hole goes. In each response, the marker is replaced by the result of the
 * function called `name` in the `holes` option. `args` must be plain data, and are stored with the page.
 */
export function hole(res: ServerResponse, name: string, ...args: unknown[]): string {
  if (typeof res?.setHeader !== 'function') throw invalid('hole: its first argument', 'the response', res);
  const holes = RequestState.find(res)?.holes;
  if (holes) return holes.marker(name, args);
  throw new TypeError(
    `hole: unknown hole ${show(name)}; no cache middleware ahead of this handler has a holes option`,
  );
}
