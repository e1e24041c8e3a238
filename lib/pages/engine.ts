// A request's whole way through the cache: pass, or look up and then hit, wait or render.
import type { ServerResponse } from 'node:http';
import type { Mark } from '../cache/expiry/expiry-tracker';
import { isStoreFailure } from '../common/errors';
import { wishesOf, type RequestWishes } from '../http/freshness';
import type { Reason } from '../observe/reasons';
import { backgroundErrand, serverOf } from './background/refresh-request';
import { Bypass, Exchange, type Speaker } from './response/request-state';
import type { Landing } from './render/pending-renders';
import { hasFinalHead, isClosed } from '../internals/hooks';
import { pageKey, type PageKey } from './model/key';
import { isErrand, runErrand } from './background/internal-request';
import type { Page } from './model/page';
import { asksForWholePage, bypassReason, isFailure, isWithdrawal, mayRead, usability } from './rules/access';
import { Render } from './render/render';
import { Replay } from './response/replay';
import type { AppRequest } from './model/request';
import { hasValidators, isCheckable } from './render/revalidation';
import type { PageSettings } from './model/settings';
import type { Found } from './store/page-store';
import { pagesOf, type Pages } from './store/page-stores';
import type { Forward, HitDetail } from './response/trace';
import { Turn } from './render/coalescer';
import { identifiedBy, identify, isExposed, type Visitor } from './model/visitor';

// These say nothing of how the app takes a background request.
const PASSING_FAULTS: readonly unknown[] = ['expired', 'incomplete', 'busy', 'store-error'];

/** The ways on from a look-up. */
export interface Onward {
  /** Runs the handler, or what comes after the middleware. */
  proceed: () => unknown;
  /** Hands an error to the framework. */
  fail: (error: unknown) => void;
}

/** One request at one look-up. Each step gives what the handler gave, or a promise of it. */
export class Visit {
  readonly #req: AppRequest;
  readonly #res: ServerResponse;
  readonly #settings: PageSettings;
  readonly #exchange: Exchange;
  readonly #onward: Onward;
  readonly #wishes: RequestWishes | undefined;
  /** The layer that had the say before this one. */
  #outer: Speaker | undefined;
  #visitor!: Visitor;
  #key!: PageKey;
  #pages!: Pages;
  #tags!: readonly string[];
  #forced = false;
  #rendering = false;
  #mark: Mark | undefined;
  #turn: Turn | undefined;

  constructor(req: AppRequest, res: ServerResponse, settings: PageSettings, onward: Onward) {
    this.#exchange = Exchange.of(res);
    this.#req = req;
    this.#res = res;
    this.#settings = settings;
    this.#onward = onward;
    this.#wishes = settings.honorRequestDirectives ? wishesOf(req.headers) : undefined;
  }

  start(): unknown {
    const req = this.#req;
    const settings = this.#settings;
    if (this.#res.headersSent) return this.#onward.proceed();
    const layer = this.#exchange.layers++ + this.#exchange.displaceOtherCopies();
    this.#outer = this.#exchange.takeOver();

    const reason = hasFinalHead(this.#res) ? bypassReason(req, settings, this.#wishes) : 'unsupported';
    if (reason) return this.#pass(reason);
    if (isClosed(req, this.#res)) return this.#pass('incomplete');
    this.#visitor = identify(req, settings);
    const identity = settings.anonymousOnly ? identifiedBy(this.#visitor) : undefined;
    if (identity) return this.#pass(identity);

    const core = settings.core();
    this.#pages = pagesOf(core);
    this.#key = pageKey(req, this.#res, settings, core, this.#visitor, layer);
    this.#tags = settings.tags(req);
    this.#forced = isErrand(req) || Boolean(settings.refresh?.(req));
    return this.#lookUp();
  }

  /** The wrapped handler has failed, or has passed the request on to another route. */
  leave(failed: boolean): void {
    if (this.#exchange.speaker?.handlerLeft?.(failed)) return;
    if (!failed && !this.#res.headersSent) this.#exchange.handBack(this.#outer);
  }

  #pass(reason: Reason): unknown {
    this.#exchange.appoint(new Bypass(this.#req, this.#res, reason));
    return this.#onward.proceed();
  }

  #lookUp(exactly = false): unknown {
    const now = Date.now();
    const found = this.#pages.shelf.find(this.#key, this.#req.headers, now, exactly);
    if (!(found instanceof Promise)) return this.#decide(found, now);
    return found.then(
      (result) => this.#resume(() => this.#decide(result, Date.now())),
      (error: unknown) => {
        if (!isStoreFailure(error)) this.#settings.core().report(error);
        return this.#resume(() => this.#render(undefined, undefined, 'uri-miss'));
      },
    );
  }

  #decide(found: Found, now: number): unknown {
    const page = found.page && mayRead(this.#visitor, found.page) ? found.page : undefined;
    const use = page && !this.#forced ? usability(page.terms, this.#wishes, now) : undefined;
    if (page && use === 'fresh') return this.#hit(page, now, this.#turn?.hasWaited ? 'collapsed' : undefined);
    if (found.isCopy) return this.#lookUp(true);
    if (page && use === 'accepted') return this.#hit(page, now, 'max-stale');
    if (page && use === 'refreshable' && this.#mayRefresh(page)) return this.#hitAndRefresh(found, page, now);
    if (this.#wishes?.onlyIfCached) return this.#refuse();

    // The first look-up counts, because middleware ahead of it may have loaded data before any wait.
    if (!this.#mark?.log)
      this.#mark = { tick: this.#exchange.tags.tick, log: found.mark.log, tokens: found.mark.tokens };
    if (this.#forced || use === 'unwanted') return this.#render(found, page, 'request');
    return this.#miss(found, page);
  }

  #hit(page: Page, now: number, detail?: HitDetail): void {
    this.#turn?.leave('again');
    const served = { page, key: this.#key, settings: this.#settings, request: this.#req.headers };
    const replay = new Replay(this.#req, this.#res, served, now, detail);
    this.#exchange.appoint(replay);
    replay.send(this.#res);
  }

  /** What a refused background request is held against: one that needs a credential needs it on the whole route. */
  #refreshName(page: Page): string {
    return isExposed(this.#visitor) ? `route ${page.route}` : this.#key.id;
  }

  /** Where the app turns background requests away, a stale page is rendered for the visitor who finds it. */
  #mayRefresh(page: Page): boolean {
    return serverOf(this.#req) !== undefined && !this.#pages.refused.isPaused(this.#refreshName(page));
  }

  /** RFC 5861 §3. */
  #hitAndRefresh(found: Found, page: Page, now: number): void {
    const { refused, failed } = this.#pages;
    const { id } = this.#key;
    const errand = failed.isPaused(id)
      ? undefined
      : backgroundErrand(this.#req, this.#settings, this.#visitor, page.terms);
    this.#hit(page, now, 'stale-while-revalidate');
    if (!errand) return;
    const refresh = async (): Promise<boolean> => {
      const { ending, status = 500 } = await runErrand(errand);
      const stored = typeof ending === 'object' && ending.key.id === id;
      if (stored) {
        refused.reset(this.#refreshName(page));
        failed.reset(id);
      } else if (isFailure(status) || ending === 'timeout') failed.pause(id);
      else if (!PASSING_FAULTS.includes(ending) && !isWithdrawal('status', status))
        refused.pause(this.#refreshName(page));
      return stored;
    };
    this.#ownTurn().refreshOnce(found, page, refresh).catch(this.#settings.core().report);
  }

  /** RFC 9111 §5.2.1.7. */
  #refuse(): void {
    this.#exchange.appoint(new Bypass(this.#req, this.#res, 'only-if-cached'));
    this.#res.statusCode = 504;
    this.#res.end();
  }

  #miss(found: Found, page: Page | undefined): unknown {
    const forward = page ? 'stale' : found.variant && !found.predecessor ? 'vary-miss' : 'uri-miss';
    // Another's render is of no use to a request that could not have it as a hit.
    const pointless = page?.terms.mustValidate || this.#wishes?.noCache || this.#wishes?.maxAge === 0;
    const landing = pointless ? 'alone' : this.#ownTurn().take(found, page, asksForWholePage(this.#req));
    const onward = (next: Landing): unknown =>
      next === 'again' ? this.#lookUp() : this.#render(found, page, forward);
    return typeof landing === 'string'
      ? onward(landing)
      : landing.then((next) => this.#resume(() => onward(next)));
  }

  #render(found: Found | undefined, old: Page | undefined, forward: Forward): unknown {
    const req = this.#req;
    const turn = this.#ownTurn();
    const whole = asksForWholePage(req);
    // A render that was asked for is a full one. A background refresh only has to check.
    const mayCheck = !this.#forced || (isErrand(req) && Date.now() >= (old?.terms.freshUntil ?? 0));
    const revalidates = old && whole && mayCheck && isCheckable(old) ? old : undefined;
    // Where the page is unlikely to be kept, the handler's own 304 is the cheaper answer.
    const fills = (): boolean =>
      Boolean(old ?? (found && !isExposed(this.#visitor) && !turn.isUncacheable(found)));

    const render = new Render({
      req,
      res: this.#res,
      exchange: this.#exchange,
      settings: this.#settings,
      shelf: this.#pages.shelf,
      key: this.#key,
      visitor: this.#visitor,
      tags: this.#tags,
      saveAs: found && this.#mark && { mark: this.#mark, variant: found.variant, replaced: found.replaced },
      forward,
      revalidates,
      fallback: forward === 'stale' ? old : undefined,
      answersConditions: revalidates !== undefined || (whole && hasValidators(req.headers) && fills()),
      onResult: (result, status) => {
        const withdrawn = old && isWithdrawal(result, status) && !isExposed(this.#visitor);
        if (withdrawn) void this.#pages.shelf.drop(this.#key, req.headers);
        turn.conclude(found, result);
      },
    });
    this.#exchange.appoint(render);
    this.#rendering = true;
    const [{ shelf }, mark] = [this.#pages, this.#mark];
    this.#exchange.tags.watch(
      mark?.log && (async (names) => (await shelf.mayHaveExpired?.(this.#key, names, mark)) ?? false),
    );
    return this.#exchange.tags.run(this.#onward.proceed);
  }

  /** Takes the next step after a wait. */
  #resume(step: () => unknown): unknown {
    try {
      // In the meantime the client may have left, or a timeout middleware may have answered.
      if (!this.#res.headersSent && !isClosed(this.#req, this.#res)) return step();
    } catch (error) {
      if (this.#rendering) throw error;
      // Outer middleware has thrown during a hit. Express 4 and Connect would not hear a rejection.
      this.#onward.fail(error);
    }
    this.#turn?.leave('again');
    return undefined;
  }

  /** Made on use, as a hit has no need of one. */
  #ownTurn(): Turn {
    return (this.#turn ??= new Turn(
      this.#pages,
      this.#key,
      this.#tags,
      this.#req.headers,
      this.#visitor,
      this.#settings.maxWait,
    ));
  }
}
