// One run of the handler. Its head, its changes to the headers and its body are collected on their way out.
import { STATUS_CODES } from 'node:http';
import type { Fields } from '../../http/fields';
import { isSentFile, noteSentFile } from '../../http/response-headers';
import { onClose, type Chunk } from '../../internals/hooks';
import { ResponseTap, type TapListener } from '../../internals/response-tap';
import type { Reason } from '../../observe/reasons';
import type { HeaderEdit, Page } from '../model/page';
import { copyHeaders, editsBetween } from '../response/headers';
import { Recording } from '../response/recording';
import type { Feature } from './feature';
import { selectorsOf, type PageRequest } from './page-request';
import { Revalidation } from './revalidation';

/** A response's head as the handler left it, before outer middleware has changed it. */
export interface OwnHead {
  status: number;
  /** The status message. Empty if it is the standard one for the status. */
  message: string;
  fields: Fields;
}

export class Capture implements TapListener {
  readonly request: PageRequest;
  /** What selected the variant at the look-up, and the response's headers at that time. */
  readonly selectors: Fields;
  readonly before: Fields;
  features: readonly Feature[] = [];
  own: OwnHead | undefined;
  /** The status that was passed on: the handler's, or a 304 of the cache's. */
  sentStatus = 0;
  /** The stored page that the handler has confirmed with a 304. Its body stands in for the handler's. */
  validated: Page | undefined;
  /** Whether the last chunk has been passed on. */
  hasEnded = false;
  /** Whether the features were stopped before the handler had ended. Absent while they run. */
  wasInterrupted: boolean | undefined;
  /** Whether the body is a file from `sendFile`, `download` or `static`. */
  isFile = false;
  protected readonly tap: ResponseTap;
  protected readonly recording: Recording;
  /** False once the response is another layer's, or is known to be of no use. */
  protected isCapturing = true;
  readonly #started = performance.now();
  #revalidation: Revalidation | undefined;
  #failure: 'status' | 'incomplete' | undefined;
  /** Counts down two events, the head and the last chunk. Inner middleware may still be at work at either. */
  #awaited = 2;

  /**
   * With `answersConditions`, the cache evaluates the visitor's preconditions itself, so that the handler sends a
   * whole page. `revalidates` is a stale page that the handler may confirm with a 304 instead.
   */
  constructor(request: PageRequest, answersConditions: boolean, revalidates?: Page) {
    const { req, res, requestState, settings } = request;
    const headers = { ...req.headers };
    this.request = request;
    this.selectors = selectorsOf(request, headers);
    this.before = copyHeaders(res);
    this.recording = new Recording(settings.maxBodySize);
    // The tap goes inside of this, where the markers of holes are still in the output.
    requestState.holes?.startFilling();
    const isWatched = requestState.holes ?? settings.autoVary ?? settings.verify > 0;
    this.tap = new ResponseTap(res, this, isWatched ? requestState.observation.pause : undefined);
    if (answersConditions) this.#revalidation = new Revalidation(request, headers, revalidates);
    res.on('pipe', (source) => {
      this.isFile = isSentFile(source);
      if (this.isFile) noteSentFile(res);
    });
    onClose(req, res, () => this.close());
  }

  /** Why the captured response is not a whole page, if it is not. */
  get failure(): Reason | undefined {
    return this.#failure ?? this.recording.failure;
  }

  get seconds(): number {
    return (performance.now() - this.#started) / 1000;
  }

  /** The whole body, once its last chunk is in. */
  body(): Buffer | undefined {
    return this.validated?.body ?? this.recording.body();
  }

  /** The header changes that a hit must replay. */
  edits(): HeaderEdit[] {
    const { res, settings } = this.request;
    const edits = editsBetween(res, this.before, (this.own as OwnHead).fields);
    return edits.filter(([, name]) => !settings.isPerRequest(name));
  }

  run(handler: () => unknown): unknown {
    return this.features.reduce((inner, each) => each.around?.bind(each, inner) ?? inner, handler)();
  }

  suspend(): void {
    this.stopFeatures(false);
    this.#revalidation?.end();
    this.#revalidation = undefined;
    this.isCapturing = false;
  }

  /** A response that fails, or is passed on half sent, is no page. A stale page may still be sent instead. */
  handlerLeft(failed: boolean): boolean {
    if (!failed && !this.own) return false;
    if (!this.hasEnded) this.#failure = this.own ? 'incomplete' : 'status';
    return true;
  }

  renderedInFull(): void {
    this.#revalidation?.stopAsking();
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    const { req, res } = this.request;
    if (last && --this.#awaited === 0) this.stopFeatures(true);
    if (!this.isCapturing) return;
    this.recording.add(chunk, encoding, last);
    // Once the headers are sent, an error handler can only set the status and end the partial body.
    if (last && (req.socket.destroyed || (this.own && res.statusCode !== this.sentStatus)))
      this.#failure = 'incomplete';
  }

  /** The handler and inner middleware are done with the head. Outer middleware has yet to see it. */
  head(): void {
    if (--this.#awaited === 0) this.stopFeatures(true);
    if (!this.isCapturing) return;
    this.#revalidation?.end();
    this.takeHead();
  }

  /** A chunk has been passed on. */
  sent(last: boolean): void {
    if (!last) return;
    this.stopFeatures(true);
    if (!this.isCapturing) return;
    this.hasEnded = true;
    // Copy the body now, because the app may reuse its buffer before outer middleware releases the headers.
    const body = this.body();
    if (body && this.#failure !== 'incomplete') for (const feature of this.features) feature.sent?.(body);
  }

  /** The response has been sent, or its client has left. */
  protected close(): void {
    this.stopFeatures(false);
    this.isCapturing = false;
    this.recording.release();
  }

  protected takeHead(): void {
    const { res } = this.request;
    this.validated = this.#revalidation?.acceptConfirmation(this.before);
    const { statusCode: status, statusMessage } = res;
    const message = !statusMessage || statusMessage === STATUS_CODES[status] ? '' : statusMessage;
    this.own = { status, message, fields: copyHeaders(res) };
    if (this.#revalidation?.answerVisitor(this.body())) this.tap.mode = 'headOnly';
    this.sentStatus = res.statusCode;
  }

  protected stopFeatures(hasEnded: boolean): void {
    if (this.wasInterrupted !== undefined) return;
    this.wasInterrupted = !hasEnded;
    for (const feature of this.features) feature.stop?.(hasEnded);
  }
}
