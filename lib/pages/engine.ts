// A request's whole way through the cache: it passes by, or it is looked up and then hits, waits or renders.
import type { ServerResponse } from 'node:http';
import type { ExpirySnapshot } from '../cache/expiry/expiry-tracker';
import { isStoreFailure } from '../common/errors';
import { deltaSeconds, requestDirectivesOf, type Directives } from '../http/cache-control';
import { hasFinalHead } from '../internals/final-head';
import { isClosed } from '../internals/hooks';
import type { Reason } from '../observe/reasons';
import { internalRequestOf } from './background/internal-request';
import { canRefresh, prepareRefresh, wayOf } from './background/refresh';
import { featuresOf, inPlaceOfHit, selectionOf } from './features';
import { pageKey } from './model/key';
import type { Page } from './model/page';
import type { AppRequest } from './model/request';
import type { PageSettings } from './model/settings';
import { identifiedBy, identify, identityCauses, warnIfSessionIgnored } from './model/visitor';
import { Coalescer, type WaitResult } from './render/coalescer';
import { mayHave, selectorsOf, type PageRequest } from './render/page-request';
import { Render, type Miss } from './render/render';
import { Replay } from './response/replay';
import { Bypass, RequestState, type Responder } from './response/request-state';
import type { HitDetail } from './response/trace';
import { asksForWholePage, bypassReason, usability } from './rules/access';
import type { Lookup } from './store/page-store';
import { pageStoreOf } from './store/remote-page-store';

/** How a request continues when the cache does not answer it. */
export interface Continuation {
  /** Runs the handler, or what comes after the middleware. */
  proceed: () => unknown;
  /** Hands an error to the framework. */
  fail: (error: unknown) => void;
}

/** One request at one look-up. Each step gives what the handler gave, or a promise of it. */
export class CacheRequest {
  readonly #state: RequestState;
  readonly #directives: Directives | undefined;
  /** The cache layer that was in charge of the response before this one. */
  #outer: Responder | undefined;
  #request!: PageRequest;
  /** Whether the page is to be rendered even if it is fresh. */
  #forced = false;
  #rendering = false;
  #snapshot: ExpirySnapshot | undefined;
  #coalescer: Coalescer | undefined;

  constructor(
    private readonly req: AppRequest,
    private readonly res: ServerResponse,
    private readonly settings: PageSettings,
    private readonly continuation: Continuation,
  ) {
    this.#state = RequestState.of(res);
    this.#directives = settings.honorRequestDirectives ? requestDirectivesOf(req.headers) : undefined;
  }

  start(): unknown {
    const { req, res, settings } = this;
    const requestState = this.#state;
    if (res.headersSent) return this.continuation.proceed();
    const layer = requestState.layers++ + requestState.displaceOtherCopies();
    this.#outer = requestState.takeOver();
    requestState.settings = settings;
    requestState.useHoles(req, settings);

    const internal = internalRequestOf(req);
    const way = wayOf(req, layer);
    const isSupported = hasFinalHead(res) && internal?.isSameWay?.(req, layer) !== false;
    const reason = isSupported ? bypassReason(req, settings, this.#directives) : 'unsupported';
    if (reason) return this.#pass(reason);
    if (isClosed(req, res)) return this.#pass('incomplete');
    warnIfSessionIgnored(req, settings);
    const visitor = identify(req, settings);
    const identity = settings.anonymousOnly ? identifiedBy(visitor) : undefined;
    if (identity) return this.#pass(identity, identityCauses(req, settings, identity));

    const key = pageKey(req, res, settings, settings.core(), visitor, layer);
    const selection = selectionOf(req, res, settings);
    const store = pageStoreOf(key.core);
    const tags = settings.tags(req);
    this.#request = { req, res, requestState, settings, key, store, visitor, tags, selection, way };
    if (internal?.isAstray?.(this.#request)) return this.#stop();
    this.#forced = internal !== undefined || Boolean(settings.refresh?.(req));
    return this.#lookUp();
  }

  /** The wrapped handler has failed, or has passed the request on to another route. */
  leave(failed: boolean): void {
    if (this.#state.responder?.handlerLeft?.(failed)) return;
    if (!failed && !this.res.headersSent) this.#state.handBack(this.#outer);
  }

  #pass(reason: Reason, causes?: readonly string[]): unknown {
    return this.#runHandler(new Bypass(this.req, this.res, reason, causes));
  }

  /** Ends a background request without running the handler. */
  #stop(): void {
    this.#state.withdraw();
    this.res.statusCode = 204;
    this.res.end();
  }

  #runHandler(responder: Responder): unknown {
    const { proceed } = this.continuation;
    this.#state.setResponder(responder);
    this.#rendering = true;
    return this.#state.run(() => (responder.run ? responder.run(proceed) : proceed()));
  }

  /** `exactly` asks the store itself, and takes no copy from a near tier. */
  #lookUp(exactly = false): unknown {
    const { store, key } = this.#request;
    const now = Date.now();
    const lookup = store.find(key, selectorsOf(this.#request), now, exactly);
    if (!(lookup instanceof Promise)) return this.#decide(lookup, now);
    return lookup.then(
      (result) => this.#resume(() => this.#decide(result, Date.now())),
      (error: unknown) => {
        if (!isStoreFailure(error)) key.core.report(error);
        return this.#resume(() => this.#render({ forward: 'uri-miss' }));
      },
    );
  }

  #decide(lookup: Lookup, now: number): unknown {
    const old = lookup.page && mayHave(this.#request, lookup.page) ? lookup.page : undefined;
    const use = old && !this.#forced ? usability(old.policy, this.#directives, now) : undefined;
    if (old && use === 'fresh') return this.#fresh(old, now);
    if (lookup.isCopy) return this.#lookUp(true);

    // The first look-up counts, because middleware ahead of it may have loaded data before any wait.
    const { log, tokens } = lookup.snapshot;
    if (!this.#snapshot?.log) this.#snapshot = { tick: this.#state.tags.tick, log, tokens };
    const absence = lookup.variant && !lookup.predecessor ? 'vary-miss' : 'uri-miss';
    const forward = this.#forced || use === 'unwanted' ? 'request' : old ? 'stale' : absence;
    const wouldBeStale = use === 'accepted' || use === 'refreshable';
    if (!this.settings.mayReuse) return this.#render({ forward, lookup, old, wouldBeStale });

    if (old && use === 'accepted') return this.#hit(old, now, 'max-stale');
    if (old && use === 'refreshable' && canRefresh(this.#request, old.route))
      return this.#hitAndRefresh(lookup, old, now);
    // A forced render is unconditional, but a background refresh may revalidate.
    const mayUseOld =
      !this.#forced || (!!internalRequestOf(this.req) && now >= (old?.policy.freshUntil ?? 0));
    const miss: Miss = { forward, lookup, old, mayUseOld };
    return forward === 'request' ? this.#render(miss) : this.#waitOrRender(lookup, miss);
  }

  #fresh(page: Page, now: number): unknown {
    const instead = inPlaceOfHit(this.#request, page);
    if (!instead) return this.#hit(page, now, this.#coalescer?.hasWaited ? 'collapsed' : undefined);
    this.#coalescer?.leave('again');
    return this.#runHandler(instead);
  }

  #hit(page: Page, now: number, detail?: HitDetail): void {
    this.#coalescer?.leave('again');
    const { req, res, key, settings } = this.#request;
    const served = { page, key, settings, request: selectorsOf(this.#request) };
    const replay = new Replay(req, res, served, now, detail);
    this.#state.setResponder(replay);
    void replay.send(res, (error) => {
      this.#state.setResponder(new Bypass(req, res, 'hole-failed'));
      // The error page may have fragments, which need to know this visitor's locals.
      this.#state.run(() => this.continuation.fail(error));
    });
  }

  /** RFC 5861 §3. */
  #hitAndRefresh(lookup: Lookup, page: Page, now: number): void {
    const refresh = prepareRefresh(this.#request, page.route, page.policy);
    this.#hit(page, now, 'stale-while-revalidate');
    if (refresh) this.#ownCoalescer().refreshOnce(lookup, page, refresh).catch(this.#request.key.core.report);
  }

  /** RFC 9111 §5.2.1.7. */
  #refuse(): void {
    this.#state.setResponder(new Bypass(this.req, this.res, 'only-if-cached'));
    this.res.statusCode = 504;
    this.res.end();
  }

  #waitOrRender(lookup: Lookup, miss: Miss): unknown {
    // Do not wait for another render if its page could not be served to this request.
    const asked = this.#directives;
    const cannotWait =
      asked?.has('no-cache') || asked?.has('only-if-cached') || deltaSeconds(asked?.get('max-age')) === 0;
    if (miss.old?.policy.mustValidate || cannotWait) return this.#render(miss);
    const waited = this.#ownCoalescer().take(lookup, miss.old, asksForWholePage(this.req));
    const goOn = (result: WaitResult): unknown => (result === 'again' ? this.#lookUp() : this.#render(miss));
    if (typeof waited === 'string') return goOn(waited);
    return waited.then((result) => this.#resume(() => goOn(result)));
  }

  #render(miss: Miss): unknown {
    if (miss.lookup && this.#directives?.has('only-if-cached')) return this.#refuse();
    const { store, key } = this.#request;
    const snapshot = this.#snapshot;
    if (miss.lookup && snapshot) miss.lookup.snapshot = snapshot;
    const render = new Render(this.#request, miss, this.#ownCoalescer());
    render.features = featuresOf(render);
    const tracker = store.shardOf?.(key).tracker;
    this.#state.tags.watch(snapshot?.log && tracker && ((names) => tracker.mayHaveExpired(names, snapshot)));
    return this.#runHandler(render);
  }

  /** Takes the next step after a wait. */
  #resume(step: () => unknown): unknown {
    try {
      // In the meantime the client may have left, or a timeout middleware may have answered.
      if (!this.res.headersSent && !isClosed(this.req, this.res)) return step();
    } catch (error) {
      if (this.#rendering) throw error;
      // Outer middleware has thrown during a hit. Express 4 and Connect would not hear a rejection.
      this.continuation.fail(error);
    }
    this.#coalescer?.leave('again');
    return undefined;
  }

  /** Made on use, as a hit has no need of one. */
  #ownCoalescer(): Coalescer {
    return (this.#coalescer ??= new Coalescer(this.#request));
  }
}
