// A request's whole way through the cache: pass, look up, then hit, or wait, or render.
import type { ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Mark } from '../cache/ledger';
import type { Release } from '../cache/lock';
import { orIfDown } from '../cache/store';
import { noop } from '../common/async';
import { isStoreFailure } from '../common/errors';
import { wishesOf, type RequestWishes } from '../http/freshness';
import { varyValues } from '../http/vary';
import type { Reason } from '../observe/reasons';
import { backgroundErrand, serverOf } from './background';
import { Bypass, Exchange, type Speaker } from './exchange';
import type { Flight } from './flights';
import { hasFinalHead } from './hooks';
import { pageKey, type PageKey } from './key';
import { isErrand, runErrand } from './loopback';
import type { Page } from './page';
import { bypassReason, mayRead, usability } from './policy';
import { Render } from './render';
import { Replay } from './replay';
import type { AppRequest } from './request';
import { isCheckable } from './revalidation';
import type { PageSettings } from './settings';
import type { Found } from './shelf';
import { pagesOf, type Pages } from './shelves';
import type { Forward, HitDetail } from './trace';
import { identifiedBy, identify, type Visitor } from './visitor';

// A cold page that varies takes two waits, and an expiry during one of them a third.
const MAX_WAITS = 3;
const LEASE_POLL = 25;
// After these the next render may well be stored, so one of those who waited tries for all.
const PASSING: readonly string[] = ['expired', 'incomplete'];
// These say nothing of the page itself.
const OF_THE_REQUEST: readonly string[] = [...PASSING, 'head', 'partial', 'busy'];
// The app has withdrawn the page, so its old copy must not stand in for it.
const WITHDRAWN: readonly string[] = ['status', 'private', 'no-store'];

/** One request at one look-up. Each step gives what the handler gave, or a promise of it. */
export class Visit {
  readonly #req: AppRequest;
  readonly #res: ServerResponse;
  readonly #settings: PageSettings;
  readonly #exchange: Exchange;
  readonly #proceed: () => unknown;
  readonly #wishes: RequestWishes | undefined;
  /** The layer that had the say before this one. */
  #outer: Speaker | undefined;
  #visitor!: Visitor;
  #key!: PageKey;
  #pages!: Pages;
  #forced = false;
  #mark: Mark | undefined;
  #waits = 0;
  #deadline: number | undefined;
  #flight: Flight | undefined;
  #release: Release | undefined;

  constructor(req: AppRequest, res: ServerResponse, settings: PageSettings, proceed: () => unknown) {
    this.#req = req;
    this.#res = res;
    this.#settings = settings;
    this.#exchange = Exchange.of(res);
    this.#proceed = proceed;
    this.#wishes = settings.honorRequestDirectives ? wishesOf(req.headers) : undefined;
  }

  start(): unknown {
    const [req, settings] = [this.#req, this.#settings];
    if (this.#res.headersSent) return this.#proceed();
    this.#outer = this.#exchange.speaker;
    this.#outer?.suspend?.();
    const layer = this.#exchange.layers++;
    // Until a step below says otherwise: an option's callback may throw.
    this.#exchange.speaker = undefined;

    const reason = hasFinalHead(this.#res) ? bypassReason(req, settings, this.#wishes) : 'unsupported';
    if (reason) return this.#pass(reason);
    this.#visitor = identify(req, settings);
    const identity = settings.anonymousOnly ? identifiedBy(this.#visitor) : undefined;
    if (identity) return this.#pass(identity);

    const core = settings.core();
    this.#pages = pagesOf(core);
    this.#key = pageKey(req, settings, core, this.#visitor, layer);
    this.#forced = isErrand(req) || Boolean(settings.refresh?.(req));
    return this.#lookUp();
  }

  /** The wrapped handler has failed, or has passed the request on to another route. */
  leave(failed: boolean): void {
    const { speaker } = this.#exchange;
    if (speaker instanceof Render && (failed || speaker.hasHead)) return speaker.spoil();
    if (failed || this.#res.headersSent) return;
    speaker?.suspend?.();
    this.#exchange.speaker = this.#outer;
    this.#outer?.resume?.();
  }

  #pass(reason: Reason): unknown {
    this.#exchange.appoint(new Bypass(this.#req, this.#res, reason));
    return this.#proceed();
  }

  #lookUp(exactly = false): unknown {
    const { shelf } = this.#pages;
    const now = Date.now();
    const { headers } = this.#req;
    const found = exactly
      ? shelf.findExactly?.(this.#key, headers, now)
      : shelf.find(this.#key, headers, now);
    if (!(found instanceof Promise)) return this.#decide(found as Found, now);
    return found.then(
      (result) => this.#resume(() => this.#decide(result, Date.now())),
      (error: unknown) => {
        if (!isStoreFailure(error)) this.#settings.core().report(error);
        return this.#resume(() => this.#render(undefined, undefined, 'uri-miss'));
      },
    );
  }

  /** While we waited, the client may have left, or a timeout middleware may have answered. */
  #resume(step: () => unknown): unknown {
    if (!this.#res.headersSent && !this.#req.socket.destroyed) return step();
    this.#land('again');
    return undefined;
  }

  #decide(found: Found, now: number): unknown {
    const page = found.page && mayRead(this.#visitor, found.page) ? found.page : undefined;
    const use = page && !this.#forced ? usability(page.terms, this.#wishes, now) : undefined;
    if (page && use === 'fresh') return this.#hit(page, now, this.#deadline ? 'collapsed' : undefined);
    if (found.isCopy) return this.#lookUp(true);
    // The first look-up counts, because middleware ahead of it may have loaded data before any wait.
    if (!this.#mark?.log) this.#mark = { ...found.mark, tick: this.#exchange.tick };
    if (page && use === 'accepted') return this.#hit(page, now, 'max-stale');
    if (page && use === 'refreshable' && serverOf(this.#req)) {
      this.#land('again');
      this.#refreshInBackground(found, page);
      return this.#hit(page, now, 'stale-while-revalidate');
    }
    if (this.#wishes?.onlyIfCached) return this.#refuse();
    if (this.#forced || use === 'unwanted') return this.#render(found, page, 'request');
    return this.#queue(
      found,
      page,
      page ? 'stale' : found.variant && !found.predecessor ? 'vary-miss' : 'uri-miss',
    );
  }

  #hit(page: Page, now: number, detail?: HitDetail): void {
    this.#land('again');
    const served = { page, key: this.#key, settings: this.#settings, request: this.#req.headers };
    const replay = new Replay(this.#req, this.#res, served, now, detail);
    this.#exchange.appoint(replay);
    replay.send(this.#res);
  }

  /** RFC 9111 §5.2.1.7. */
  #refuse(): void {
    this.#exchange.appoint(new Bypass(this.#req, this.#res, 'only-if-cached'));
    this.#res.statusCode = 504;
    this.#res.end();
  }

  /** Waits for a render of the same page, or becomes the one that others wait for. */
  #queue(found: Found, page: Page | undefined, forward: Forward): unknown {
    const { flights, shelf } = this.#pages;
    const render = (): unknown => this.#render(found, page, forward);
    const pointless = page?.terms.mustValidate || this.#wishes?.noCache || this.#wishes?.maxAge === 0;
    const overdue = this.#deadline !== undefined && performance.now() >= this.#deadline;
    if (pointless || overdue || flights.isUncacheable(this.#audience(found))) return render();

    const name = this.#flightName(found, page);
    const flight = this.#flight ? undefined : flights.find(name);
    if (flight) {
      if (++this.#waits > MAX_WAITS) return render();
      return flight
        .wait(this.#startWaiting())
        .then((landing) => this.#resume(() => (landing === 'again' ? this.#lookUp() : render())));
    }
    if (!this.#canFill()) return render();
    this.#flight ??= flights.start(name, this.#settings.maxWait);
    // A page that has never been stored may be uncacheable, and its lease would cost the store a write.
    if (!shelf.lease || found.predecessor === undefined || (found.page && !page)) return render();
    return this.#lease(found, name).then((granted) => {
      if (granted) return this.#resume(render);
      this.#startWaiting();
      return sleep(LEASE_POLL).then(() => this.#resume(() => this.#lookUp()));
    });
  }

  #render(found: Found | undefined, page: Page | undefined, forward: Forward): unknown {
    const [req, settings, exchange] = [this.#req, this.#settings, this.#exchange];
    const { shelf, flights } = this.#pages;
    const { uncovered, principal } = this.#visitor;
    // Where the page is unlikely to be kept, the handler's own 304 is the cheaper answer.
    const conditional =
      req.headers['if-none-match'] !== undefined || req.headers['if-modified-since'] !== undefined;
    const likelyKept = (): boolean =>
      found !== undefined &&
      (this.#visitor.id !== undefined || (uncovered.length === 0 && principal === '')) &&
      !flights.isUncacheable(this.#audience(found));
    const checks =
      page && isCheckable(page) && (!this.#forced || (isErrand(req) && Date.now() >= page.terms.freshUntil));
    const answersConditions =
      this.#canFill() && (Boolean(checks) || (conditional && (page !== undefined || likelyKept())));
    try {
      const render = new Render({
        req,
        res: this.#res,
        exchange,
        settings,
        shelf,
        key: this.#key,
        visitor: this.#visitor,
        tags: settings.tags(req),
        found: found && { ...found, mark: this.#mark ?? found.mark },
        forward,
        revalidates: checks && answersConditions ? page : undefined,
        fallback: this.#forced || forward === 'request' ? undefined : page,
        answersConditions,
        onResult: (result, status) => this.#conclude(found, page, result, status),
      });
      exchange.appoint(render);
    } catch (error) {
      this.#land('alone');
      throw error;
    }
    return exchange.tags.run(this.#proceed);
  }

  #conclude(found: Found | undefined, old: Page | undefined, result: Page | string, status: number): void {
    const { flights, shelf } = this.#pages;
    const reason = typeof result === 'string' ? result : undefined;
    const failed = reason === 'status' && status >= 500;
    if (found && !failed && !OF_THE_REQUEST.includes(reason ?? '')) {
      flights.noteCacheable(this.#audience(found), reason === undefined);
    }
    if (old && reason && WITHDRAWN.includes(reason) && !failed && !this.#isExposed()) {
      void Promise.resolve(shelf.drop(this.#key, this.#req.headers)).catch(noop);
    }
    // A lease that has done its job is left to lapse, so that a process that still sees the old page waits.
    if (reason === undefined) this.#release = undefined;
    this.#land(
      reason === undefined || reason === 'handed-over' || PASSING.includes(reason) ? 'again' : 'alone',
    );
  }

  /** RFC 5861 §3. One render for all visitors, in all processes. */
  #refreshInBackground(found: Found, page: Page): void {
    const { flights } = this.#pages;
    const name = this.#flightName(found, page);
    if (flights.find(name)) return;
    const errand = backgroundErrand(this.#req, this.#settings, this.#visitor, page.terms);
    const flight = flights.start(name, this.#settings.maxWait);
    const refresh = async (): Promise<void> => {
      if (!(await this.#lease(found, name))) return;
      const release = this.#release;
      const { ending } = await runErrand(errand);
      if (typeof ending === 'string') await release?.();
    };
    refresh()
      .catch(this.#settings.core().report)
      .finally(() => flight.land('again'));
  }

  /** Whether this process may render. It may if the store cannot say. */
  async #lease(found: Found, name: string): Promise<boolean> {
    const asked = this.#pages.shelf.lease?.(
      this.#key,
      `${name} ${found.predecessor}`,
      this.#settings.maxWait,
    );
    const release = asked ? await orIfDown(asked, 'down' as const) : 'down';
    if (release !== 'down') this.#release = release;
    return release !== undefined;
  }

  #land(landing: 'again' | 'alone'): void {
    void this.#release?.();
    this.#flight?.land(landing);
    this.#flight = this.#release = undefined;
  }

  #startWaiting(): number {
    return (this.#deadline ??= performance.now() + this.#settings.maxWait);
  }

  /** Whether the handler will give a whole page, as far as the request goes. */
  #canFill(): boolean {
    const { method, headers } = this.#req;
    const partial = headers.range ?? headers['if-match'] ?? headers['if-unmodified-since'];
    return method === 'GET' && partial === undefined;
  }

  /** Whether the visitor is known by something that the key does not cover. */
  #isExposed(): boolean {
    const { uncovered, principal, id } = this.#visitor;
    return id === undefined && (uncovered.length > 0 || principal !== '');
  }

  /** A page may be uncacheable for identified visitors, and yet cacheable for the others. */
  #audience({ variant }: Found): string {
    return `${this.#isExposed() ? 'i' : 'a'}${variant.length}:${variant}${this.#key.id}`;
  }

  /** The same for requests that are likely to get the same page. */
  #flightName(found: Found, page: Page | undefined): string {
    const { uncovered, principal } = this.#visitor;
    const who = page || !this.#isExposed() ? '' : varyValues(uncovered, this.#req.headers) + principal;
    const tags = page?.tags ?? this.#settings.tags(this.#req);
    const generation = this.#pages.shelf.generation(this.#key, tags, found);
    return `${generation} ${who.length}:${who}${found.variant.length}:${found.variant}${this.#key.id}`;
  }
}
