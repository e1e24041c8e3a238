// One run of the handler. Its response streams to the visitor, and is kept if it may be.
//
//   rendering ──final head accepted──▶ accepted ──body ended──▶ saving ──▶ done
//     │   ▲                               │
//     ▼   │ an inner layer takes over     └── a refusal, or a client that leaves, leads to done at any point
//   suspended
import { validatorsOf } from '../../http/conditional';
import { formatHttpDate } from '../../http/date';
import { hasBody, type Fields } from '../../http/fields';
import { dropBodyFields } from '../../http/response-headers';
import { onClose, type Chunk } from '../../internals/hooks';
import { ResponseTap, type TapListener } from '../../internals/response-tap';
import type { Reason } from '../../observe/reasons';
import type { CachePolicy, Page } from '../model/page';
import { IDENTITY_REASONS } from '../model/visitor';
import type { OutgoingPage } from '../response/cdn-headers';
import { restoreHeaders } from '../response/header-edits';
import { addLifetimeHeaders } from '../response/lifetime-headers';
import { Replay } from '../response/replay';
import type { Responder, ServedPage } from '../response/request-state';
import { routePattern } from '../response/route-pattern';
import { setCacheStatus, traceBypass, traceMiss, traceStore } from '../response/trace';
import { isFailure } from '../rules/access';
import { Admission } from './admission';
import { Capture, type OwnHead } from './capture';
import type { RenderJob } from './job';
import { Revalidation } from './revalidation';
import { assemblePage, savePage, type Accepted } from './save';

type State = { name: 'rendering' | 'suspended' | 'saving' | 'done' } | ({ name: 'accepted' } & Accepted);

export class Render implements TapListener, Responder {
  readonly outcome: Promise<ServedPage | Reason>;
  readonly frontDoorLimit: number | undefined;
  readonly #job: RenderJob;
  /** The request's headers at the look-up. */
  readonly #request: Fields;
  readonly #capture: Capture;
  readonly #admission: Admission;
  readonly #tap: ResponseTap;
  #revalidation: Revalidation | undefined;
  #state: State = { name: 'rendering' };
  /** Set if the request counts as a miss, and not as a bypass. */
  #route: string | undefined;
  /** Set once the head has been accepted. */
  #policy: CachePolicy | undefined;
  #resolve!: (outcome: ServedPage | Reason) => void;

  constructor(job: RenderJob) {
    const { req, res, settings } = job;
    this.#job = job;
    this.frontDoorLimit = settings.frontDoorLimit;
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
    this.#request = { ...req.headers };
    this.#capture = new Capture(res, settings);
    this.#admission = new Admission(job, this.#capture);
    this.#tap = new ResponseTap(res, this);
    if (job.answersConditions) this.#revalidation = new Revalidation(job, this.#request);
    onClose(req, res, () => this.#state.name !== 'saving' && this.#settle('incomplete'));
  }

  suspend(): void {
    if (!this.#isCapturing) return;
    this.#state = { name: 'suspended' };
    this.#revalidation?.end();
    this.#revalidation = undefined;
    this.#job.onResult('handed-over');
  }

  resume(): void {
    if (this.#state.name === 'suspended') this.#state = { name: 'rendering' };
  }

  /** A response that has failed, or is passed on half answered, is not kept. A stale page may still step in. */
  handlerLeft(failed: boolean): boolean {
    const { head, hasEnded } = this.#capture;
    if (!failed && !head) return false;
    if (!hasEnded) this.#capture.fail(head ? 'incomplete' : 'status');
    return true;
  }

  renderedInFull(): void {
    this.#revalidation?.stopAsking();
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    if (!this.#isCapturing) return;
    this.#capture.addChunk(chunk, encoding, last);
    if (last && this.#job.req.socket.destroyed) this.#capture.fail('incomplete');
  }

  /** The handler and inner middleware are done with the head. Outer middleware has yet to see it. */
  head(): void {
    if (!this.#isCapturing) return;
    const { res, requestState, fallback } = this.#job;
    const capture = this.#capture;
    requestState.displaceOtherCopies();
    this.#revalidation?.end();
    if (res.statusCode >= 500 && fallback && Date.now() < fallback.policy.rescueUntil)
      return this.#sendStale(fallback);

    this.#revalidation?.acceptConfirmation(capture);
    capture.takeHead();
    if (this.#revalidation?.answerVisitor(capture)) this.#tap.mode = 'headOnly';
    capture.sentStatus = res.statusCode;
    if (!capture.validated) return;
    this.#tap.end(hasBody(res.statusCode) ? capture.validated.body : undefined);
    this.sent(true);
  }

  /** Every middleware is done with the head, which is about to leave. */
  finalizeHeaders(): void {
    const { req, res, saveAs } = this.#job;
    const now = Date.now();
    const final = res.getHeaders();
    const decision = this.#admission.checkHead(final, now);
    if (typeof decision !== 'string') {
      // Node's own date may lag by a second, and Expires is read against it.
      if (final.date === undefined) res.setHeader('Date', formatHttpDate(decision.born));
      addLifetimeHeaders(res, decision, now);
    }
    if (res.statusCode === 304 && this.#capture.head?.status !== 304) dropBodyFields(res);

    const unkept = !saveAs ? 'store-error' : req.method === 'HEAD' ? 'head' : undefined;
    if (typeof decision === 'string' || unkept)
      return this.#refuse(typeof decision === 'string' ? decision : (unkept as Reason));
    this.#announceMiss(undefined);
    if (this.#state.name !== 'rendering') return;
    this.#policy = decision;
    this.#state = {
      name: 'accepted',
      head: this.#capture.head as OwnHead,
      policy: decision,
      sent: validatorsOf(final),
    };
    this.#saveIfWhole();
  }

  describePage(): OutgoingPage | undefined {
    if (!this.#policy) return undefined;
    const { key, settings, requestState, tags: given } = this.#job;
    const { hasEnded, validated } = this.#capture;
    const isWhole = hasEnded || this.#capture.body() !== undefined;
    const tags = isWhole ? [...requestState.tags.collect(), ...given, ...(validated?.tags ?? [])] : undefined;
    return { policy: this.#policy, key, settings, tags };
  }

  /** A chunk has been passed on. */
  sent(last: boolean): void {
    if (this.#isCapturing) {
      this.#capture.hasEnded = last;
      // The app may reuse its last chunk before outer middleware lets the head go.
      if (last) this.#capture.body();
      this.#saveIfWhole();
    }
    // The visitor has had their 304, and nobody needs the rest.
    if (this.#state.name === 'done' && this.#tap.mode === 'headOnly' && !last) this.#tap.end();
  }

  get #isCapturing(): boolean {
    return this.#state.name === 'rendering' || this.#state.name === 'accepted';
  }

  #announceMiss(reason: Reason | undefined): void {
    const { req, res, forward } = this.#job;
    this.#route = routePattern(req);
    setCacheStatus(res, traceMiss(req, this.#route, forward, this.#capture.validated !== undefined, reason));
  }

  #refuse(reason: Reason): void {
    const { req, res } = this.#job;
    if (IDENTITY_REASONS.includes(reason)) setCacheStatus(res, traceBypass(req, routePattern(req), reason));
    else this.#announceMiss(reason);
    this.#settle(reason);
  }

  /** RFC 5861 §4. */
  #sendStale(page: Page): void {
    const { req, res, requestState, key, settings } = this.#job;
    this.#settle('status');
    restoreHeaders(res, this.#capture.before);
    const replay = new Replay(
      req,
      res,
      { page, key, settings, request: this.#request },
      Date.now(),
      'stale-if-error',
    );
    requestState.setResponder(replay);
    replay.send(this.#tap);
  }

  /** Runs after each chunk and when the head is final, because the head can come before or after the last chunk. */
  #saveIfWhole(): void {
    const [state, capture] = [this.#state, this.#capture];
    if (state.name !== 'accepted') return;
    if (capture.overflow) return this.#settle(capture.overflow);
    const body = capture.hasEnded ? capture.body() : undefined;
    if (!body) return;

    const scope = this.#job.requestState.tags;
    scope.add(this.#job.tags);
    // After a 304 the handler has not run far enough to add its tags again.
    if (capture.validated) scope.add(capture.validated.tags);
    const tags = scope.collect();
    const refusal = this.#admission.checkEnd(state.head, body, state.policy, tags);
    if (refusal) return this.#settle(refusal);

    const page = assemblePage(this.#job, capture, state, { body, tags, route: this.#route ?? '' });
    this.#state = { name: 'saving' };
    const result = savePage(this.#job, this.#request, page);
    if (typeof result === 'string') this.#settle(result === 'stored' ? page : result);
    else void result.then((saved) => this.#settle(saved === 'stored' ? page : saved));
  }

  #settle(result: Page | Reason): void {
    if (this.#state.name === 'done') return;
    const { req, res, requestState, key, settings } = this.#job;
    this.#state = { name: 'done' };
    this.#capture.release();
    requestState.tags.unwatch();
    if (this.#route !== undefined) traceStore(req, this.#route, result);
    const refused = typeof result === 'string';
    if (refused) this.#policy = undefined;
    this.#job.onResult(
      !refused ? 'stored' : isFailure(res.statusCode) ? 'failed' : result,
      this.#capture.head?.status,
    );
    this.#resolve(refused ? result : { page: result, key, settings, request: this.#request });
  }
}
