// The state that all cache layers on one request share.
import type { ServerResponse } from 'node:http';
import type { TagScope } from '../../cache/expiry/tag-scope';
import { toTags } from '../../cache/expiry/tags';
import type { MaybePromise } from '../../common/async';
import { processWide } from '../../common/process-wide';
import type { Fields } from '../../http/fields';
import type { Reason } from '../../observe/reasons';
import { noteSpan } from '../../observe/spans';
import { hasFinalHead, onFinalHead } from '../../internals/final-head';
import type { PageKey } from '../model/key';
import { foreignStates } from './other-copies';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';
import { scopeOf } from '../../cache/expiry/request-scope';
import { routePattern } from './route-pattern';
import type { PageSettings } from '../model/settings';
import { shareShapes } from '../../internals/shapes';
import { setCacheStatus, traceBypass } from './trace';

/** The page that a response was made from, or has become. */
export interface ServedPage {
  page: Page;
  key: PageKey;
  settings: PageSettings;
  /** The request's headers at the look-up. */
  request: Fields;
}

/** The cache's part in one response. Of several layers on one request, the innermost finalizes the headers. */
export interface Responder {
  /** Called when the head is final. */
  finalizeHeaders(): void;
  /** The page, or why there is none. */
  readonly outcome: MaybePromise<ServedPage | Reason>;
  /** The largest body that the front door may learn from. Absent unless the page has opted in. */
  readonly frontDoorLimit?: number | undefined;
  /** Called when an inner layer takes over the response, or hands it back. */
  suspend?(): void;
  resume?(): void;
  /** The handler has failed, or has passed the request on. Gives whether this layer keeps the response. */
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
  /** How many look-ups the request has come to. */
  layers = 0;
  responder: Responder | undefined;
  readonly #res: ServerResponse;
  #hooked = false;

  private constructor(res: ServerResponse) {
    this.#res = res;
    this.tags = scopeOf(res);
  }

  static of(res: ServerResponse): RequestState {
    const known = RequestState.find(res);
    if (known) return known;
    shareShapes(res.req, res);
    noteSpan(res.req);
    return ((res as Marked)[STATE] = new RequestState(res));
  }

  static find(res: ServerResponse): RequestState | undefined {
    return (res as Marked)[STATE];
  }

  /**
   * Stops the renders of incompatible copies of the package. They could store a page from behind an access check
   * where a look-up ahead of it finds it. Gives how many look-ups they have made.
   */
  displaceOtherCopies(): number {
    let lookups = 0;
    for (const other of foreignStates(this.#res, STATE)) {
      other.takeOver?.();
      lookups += other.layers ?? 0;
    }
    return lookups;
  }

  /** How many times incompatible copies of the package have handled this request. */
  countOtherCopies(): number {
    return foreignStates(this.#res, STATE).reduce((count, { layers = 0 }) => count + 1 + layers, 0);
  }

  /** Sets which cache layer, if any, finalizes this response's headers. */
  setResponder(responder: Responder | undefined): void {
    this.responder = responder;
    if (this.#hooked) return;
    this.#hooked = true;
    if (hasFinalHead(this.#res)) onFinalHead(this.#res, () => this.responder?.finalizeHeaders());
    else responder?.finalizeHeaders();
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

  /** Leaves a response of our own out of the cache and out of its counters. */
  withdraw(): void {
    this.takeOver();
    const finalizeHeaders = (): void => setCacheStatus(this.#res, 'cachepage; fwd=bypass; detail=no-store');
    this.responder = { outcome: 'no-store', finalizeHeaders };
  }
}

/** Leaves the response uncached, and only reports the reason. */
export class Bypass implements Responder {
  readonly outcome: Reason;
  readonly #req: AppRequest;
  readonly #res: ServerResponse;

  constructor(req: AppRequest, res: ServerResponse, reason: Reason) {
    this.#req = req;
    this.#res = res;
    this.outcome = reason;
  }

  finalizeHeaders(): void {
    const requestState = RequestState.find(this.#res);
    if (requestState?.layers) requestState.displaceOtherCopies();
    setCacheStatus(this.#res, traceBypass(this.#req, routePattern(this.#req), this.outcome));
  }
}

/** Tags the page that this response becomes, for `expireTags`. Call it before the response ends. */
export function addCacheTags(res: ServerResponse, ...tags: (string | readonly string[])[]): void {
  RequestState.of(res).tags.add(toTags(tags.flat(), 'addCacheTags: tags'));
}
