// A miss: the handler's response streams to the visitor, and is kept if it may be.
//
//   rendering ──final head accepted──▶ accepted ──body ended──▶ saving ──▶ done
//     │   ▲                               │
//     ▼   │ an inner layer takes over     └── a refusal, or a client that leaves, leads to done at any point
//   suspended
import { andThen } from '../../common/async';
import { formatHttpDate, hasBody } from '../../http/fields';
import { dropBodyFields } from '../../http/response-headers';
import { consequencesOf, type Obstacles, type Reason, type Verdict } from '../../observe/reasons';
import type { Page } from '../model/page';
import { hasUnkeyedIdentity, warnIfSessionIgnored } from '../model/visitor';
import type { OutgoingPage } from '../response/cdn-headers';
import { addLifetimeHeaders, restoreHeaders } from '../response/headers';
import { Replay } from '../response/replay';
import type { Responder, ServedPage } from '../response/request-state';
import { routePattern } from '../response/route-pattern';
import { traceBypass, traceMiss, traceStore, type Forward } from '../response/trace';
import { asksForWholePage, isFailure, isWithdrawal } from '../rules/access';
import type { Lookup } from '../store/page-store';
import { Admission, type Accepted } from './admission';
import { Capture } from './capture';
import type { Coalescer, RenderResult } from './coalescer';
import { refusalFor, type Refusal } from './feature';
import type { PageRequest } from './page-request';
import { hasValidators, isCheckable } from './revalidation';
import { savePage } from './save';

/** What the look-up has come to. */
export interface Miss {
  forward: Forward;
  /** Absent if the look-up failed, in which case nothing is stored. */
  lookup?: Lookup;
  /** The page that is to be replaced. */
  old?: Page | undefined;
  /** Whether that page may be confirmed by a 304 or, if it is merely stale, be sent when the handler fails. */
  mayUseOld?: boolean;
  /** The visitor would have been sent the stale page, if pages were being reused. */
  wouldBeStale?: boolean;
}

export class Render extends Capture implements Responder {
  readonly outcome: Promise<ServedPage | Reason>;
  readonly miss: Miss;
  /** All that has kept the page out of the cache. */
  obstacles: Obstacles = {};
  readonly #coalescer: Coalescer;
  readonly #admission = new Admission(this);
  #state: 'rendering' | 'suspended' | 'accepted' | 'saving' | 'done' = 'rendering';
  #accepted: Accepted | undefined;
  /** Set if the request counts as a miss, and not as a bypass. */
  #route: string | undefined;
  #resolve!: (outcome: ServedPage | Reason) => void;

  constructor(request: PageRequest, miss: Miss, coalescer: Coalescer) {
    const { req, visitor } = request;
    const { lookup, old } = miss;
    const isWhole = asksForWholePage(req);
    const revalidates = old && isWhole && miss.mayUseOld && isCheckable(old) ? old : undefined;
    // Where the page is unlikely to be kept, the handler's own 304 is the cheaper answer.
    const isLikelyKept = (): boolean =>
      Boolean(old ?? (lookup && !hasUnkeyedIdentity(visitor) && !coalescer.isUncacheable(lookup)));
    super(request, !!revalidates || (isWhole && hasValidators(req.headers) && isLikelyKept()), revalidates);
    this.miss = miss;
    this.#coalescer = coalescer;
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
  }

  override suspend(): void {
    if (this.#state === 'saving' || this.#state === 'done') return this.stopFeatures(false);
    super.suspend();
    this.#state = 'suspended';
    this.#conclude('handed-over');
  }

  resume(): void {
    if (this.#state !== 'suspended') return;
    this.#state = 'rendering';
    this.isCapturing = true;
  }

  /** Every middleware is done with the head, which is about to leave. */
  finalizeHeaders(): void {
    const { req, res, settings } = this.request;
    // Check again, because session middleware may run after the look-up.
    warnIfSessionIgnored(req, settings);
    const now = Date.now();
    const accepted = this.#admission.checkHead(now);
    if (!('reason' in accepted)) this.#addOwnHeaders(accepted, now);
    if (res.statusCode === 304 && this.own?.status !== 304) dropBodyFields(res);

    if ('reason' in accepted) return this.#refuse(accepted);
    if (!this.miss.lookup) return this.#refuse(refusalFor('store-error'));
    if (req.method === 'HEAD') return this.#refuse(refusalFor('head'));
    this.#announceMiss(undefined);
    if (this.#state !== 'rendering') return;
    this.#state = 'accepted';
    this.#accepted = accepted;
    this.#saveIfWhole();
  }

  describePage(): OutgoingPage | undefined {
    if (!this.#accepted) return undefined;
    const { key, settings } = this.request;
    const { policy } = this.#accepted;
    return { policy, key, settings, tags: this.hasEnded || this.body() ? this.#admission.tags() : undefined };
  }

  override sent(last: boolean): void {
    super.sent(last);
    this.#saveIfWhole();
    // The visitor has had their 304, and nobody needs the rest.
    if (this.#state === 'done' && this.tap.mode === 'headOnly' && !last) this.tap.end();
  }

  protected override takeHead(): void {
    const { res, requestState } = this.request;
    const { old, forward, mayUseOld } = this.miss;
    requestState.displaceOtherCopies();
    if (
      res.statusCode >= 500 &&
      old &&
      mayUseOld &&
      forward === 'stale' &&
      Date.now() < old.policy.rescueUntil
    )
      return this.#sendStale(old);
    super.takeHead();
    if (!this.validated) return;
    this.stopFeatures(true);
    this.tap.end(hasBody(res.statusCode) ? this.validated.body : undefined);
    this.sent(true);
  }

  protected override close(): void {
    if (this.#state === 'saving') return;
    super.close();
    this.#abandon(refusalFor('incomplete'));
  }

  #addOwnHeaders(accepted: Accepted, now: number): void {
    const { res } = this.request;
    // Node's own date may lag by a second, and Expires is read against it.
    if (!res.hasHeader('date')) res.setHeader('Date', formatHttpDate(accepted.policy.born));
    let told = accepted.policy;
    for (const feature of this.features) told = feature.announce?.(told, 'body' in accepted) ?? told;
    addLifetimeHeaders(res, told, now);
  }

  #announceMiss(verdict: Verdict | undefined): void {
    const { req, res } = this.request;
    this.#route = routePattern(req);
    traceMiss(req, res, this.#route, this.miss, this.validated !== undefined, verdict);
  }

  /** Refuses the page while its head can still say so. */
  #refuse(refusal: Refusal): void {
    const verdict = this.#admission.explain(refusal);
    if (consequencesOf(verdict.reason).isIdentity) traceBypass(this.request.req, this.request.res, verdict);
    else this.#announceMiss(verdict);
    this.#settle(verdict);
  }

  /** Gives up on the page at any other time. */
  #abandon(refusal: Refusal): void {
    if (this.#state !== 'done') this.#settle(this.#admission.explain(refusal));
  }

  /** RFC 5861 §4. */
  #sendStale(page: Page): void {
    const { req, res, requestState } = this.request;
    this.#abandon(refusalFor('status'));
    this.stopFeatures(false);
    restoreHeaders(res, this.before);
    const replay = new Replay(req, res, this.#served(page), Date.now(), 'stale-if-error');
    requestState.setResponder(replay);
    replay.sendInstead(this.tap);
  }

  /** Runs after each chunk and when the head is final, because the head can come before or after the last chunk. */
  #saveIfWhole(): void {
    if (this.#state !== 'accepted') return;
    if (this.recording.failure) return this.#abandon(refusalFor(this.recording.failure));
    if (!this.hasEnded || !this.body()) return;
    const page = this.#admission.checkWhole(this.#accepted as Accepted, this.#route ?? '');
    if ('reason' in page) return this.#abandon(page);
    this.#state = 'saving';
    void andThen(savePage(this, page, this.miss.lookup as Lookup), (result) =>
      result === 'stored' ? this.#settle(page) : this.#abandon(refusalFor(result)),
    );
  }

  #served(page: Page): ServedPage {
    return { page, key: this.request.key, settings: this.request.settings, request: this.selectors };
  }

  #settle(result: Page | Verdict): void {
    if (this.#state === 'done') return;
    const { req, res, requestState } = this.request;
    this.#state = 'done';
    // A feature may still want the rest of a response that is not stored.
    this.isCapturing &&= !this.hasEnded && this.features.some((feature) => 'sent' in feature);
    if (!this.isCapturing) this.recording.release();
    requestState.tags.unwatch();
    if (this.#route !== undefined) traceStore(req, this.#route, result);
    if (!('reason' in result)) {
      this.#conclude('stored');
      return this.#resolve(this.#served(result));
    }
    this.obstacles = result.obstacles;
    this.#accepted = undefined;
    this.#conclude(isFailure(res.statusCode) ? 'failed' : result.reason);
    this.#resolve(result.reason);
  }

  /** What comes of the render is known, which matters to the old page and to the requests that wait. */
  #conclude(result: RenderResult): void {
    const { store, key, visitor } = this.request;
    if (this.miss.old && isWithdrawal(result, this.own?.status) && !hasUnkeyedIdentity(visitor))
      void store.drop(key, this.selectors);
    this.#coalescer.conclude(this.miss.lookup, result);
  }
}
