// `verify`: runs the handler in place of a hit, and compares what it sends with the stored page.
import { pageName } from '../../cache/expiry/names';
import { noop } from '../../common/async';
import { processWide } from '../../common/state';
import { parseCacheControl } from '../../http/cache-control';
import { dropBodyFields } from '../../http/response-headers';
import { pathOf } from '../../http/url';
import { trial } from '../../observe/evidence';
import type { Reason } from '../../observe/reasons';
import type { Difference } from '../../observe/stats';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { hasPrincipal, identifiedBy } from '../model/visitor';
import { Capture } from '../render/capture';
import type { PageRequest } from '../render/page-request';
import { hasValidators } from '../render/revalidation';
import type { OutgoingPage } from '../response/cdn-headers';
import { addLifetimeHeaders, onlyIfZero } from '../response/headers';
import type { Responder } from '../response/request-state';
import { traceComparison, traceVerification } from '../response/trace';
import { asksForWholePage, isFailure } from '../rules/access';
import { comparableOf, differenceBetween, differenceInSize } from './comparison';
import { suspectsOf, type Inputs } from './inputs';

/** With `verify: 1`, no request is served a stored page, waits for one, or is sent a cache lifetime. */
export const isTrial = ({ verify }: PageSettings): boolean => verify === 1;

const drawn = processWide('drawn for verification', () => new WeakSet<object>());

/** Randomly picks a hit to be verified. A request that the front door has picked stays picked inside the app. */
export function drawForVerification(req: object, { verify }: PageSettings): boolean {
  if (Math.random() < verify) drawn.add(req);
  return drawn.has(req);
}

/** Whether a request that would be a hit is to be rendered instead. */
export const isVerified = (req: AppRequest, settings: PageSettings): boolean =>
  isTrial(settings) || (asksForWholePage(req) && drawForVerification(req, settings));

/** Whether a stored page is sure to have been rendered for a visitor with no credential and no session. */
function isImpersonal({ policy, principal }: Page, { options, credentialHeaders }: PageSettings): boolean {
  const isKeyed = policy.vary.some((name) => name === 'cookie' || credentialHeaders.includes(name));
  const mayBeAnyones = policy.isPersonal || policy.isPublic || policy.allowsAuthorization || isKeyed;
  return !mayBeAnyones && principal === '' && options.cookies === undefined;
}

export class Verification extends Capture implements Responder {
  /** Nothing is stored, so that the page ages as it would have. */
  readonly outcome: Reason = 'skip';
  readonly #page: Page;
  readonly #suspects: string[];
  #isPersonal = true;
  /** Settles when the render has ended, whether or not it was compared. */
  readonly #difference: Promise<Difference | undefined>;
  #settle!: (difference: Difference | undefined) => void;

  constructor(request: PageRequest, page: Page, inputs: Inputs) {
    super(request, asksForWholePage(request.req) && hasValidators(request.req.headers));
    trial.isRunning ||= isTrial(request.settings);
    this.#difference = new Promise((resolve) => (this.#settle = resolve));
    this.#page = page;
    this.#suspects = suspectsOf(request, inputs, page);
  }

  /** This render is not stored, so its tags and its inputs stay unknown. */
  describePage(): OutgoingPage {
    const { key, settings } = this.request;
    return { policy: this.#page.policy, key, settings, tags: undefined };
  }

  /** The response gets no lifetime above zero, because it has not been checked against the storage rules. */
  finalizeHeaders(): void {
    const { req, res, settings, visitor } = this.request;
    const directives = parseCacheControl(res.getHeader('cache-control'));
    // Even a cookie that the options ignore may be a session's.
    const isKnown =
      identifiedBy(visitor) ?? req.headers.cookie ?? (hasPrincipal(req) || res.hasHeader('set-cookie'));
    this.#isPersonal = isKnown !== false || directives.has('private') || directives.has('no-store');
    if (res.statusCode === 304) dropBodyFields(res);
    const { policy } = this.#page;
    const browser = isTrial(settings) ? undefined : onlyIfZero(policy.browser);
    addLifetimeHeaders(res, { ...policy, browser }, Date.now());
    traceVerification(req, res, this.#page, isTrial(settings) ? 'hit' : 'miss', this.#difference);
  }

  override sent(last: boolean): void {
    super.sent(last);
    // A HEAD or a range has no whole page to compare.
    if (this.hasEnded && asksForWholePage(this.request.req) && !isFailure(this.own?.status ?? 500))
      this.#compare();
    if (last) this.close();
  }

  protected override close(): void {
    super.close();
    this.#settle(undefined);
  }

  /** A half-sent response cannot be compared. A refusal that is passed to an error handler can. */
  #compare(): void {
    const body = this.failure === 'incomplete' ? undefined : this.body();
    const rendered = body && comparableOf(this, body);
    if (rendered)
      return this.#conclude(differenceBetween(this.#page, rendered, this.request.settings.maxBodySize));
    // The markers of holes count towards the size, and are no part of the page.
    const difference = this.failure === 'too-large' && !this.#page.holes && differenceInSize(this.#page);
    if (difference) this.#conclude(difference);
  }

  #conclude(difference: Difference | undefined): void {
    const { req, key } = this.request;
    this.#settle(difference);
    if (difference) this.#report(difference).catch(key.core.report);
    else traceComparison(req, this.#page.route, undefined, []);
  }

  async #report(difference: Difference): Promise<void> {
    const { req, key, store, settings } = this.request;
    const { id, route, holes, policy } = this.#page;
    // A page that was expired during the render is rightly different, so a difference needs a second look-up.
    const lookup = await Promise.resolve(store.find(key, this.selectors, Date.now(), true)).catch(noop);
    if (lookup && lookup.page?.id !== id) return;
    const { part, stored, rendered } = difference;
    const hidesStored = this.#isPersonal || !isImpersonal(this.#page, settings);
    const excerpts = {
      stored: hidesStored ? undefined : stored,
      rendered: this.#isPersonal ? undefined : rendered,
    };
    traceComparison(req, route, part === 'body' ? { part, ...excerpts } : difference, this.#suspects);
    await store.drop(key, this.selectors);
    const mayBeAtEdge = !isTrial(settings) && !holes && !policy.isPersonal;
    if (mayBeAtEdge) await key.core.cdn?.purgeWithSpareRate(pageName(pathOf(key.url)));
  }
}
