import { STATUS_CODES, type ServerResponse } from 'node:http';
import { MAX_TAGS } from '../../cache/expiry/tags';
import type { MaybePromise } from '../../common/async';
import { validatorsOf, type Validators } from '../../http/conditional';
import { consentOf, isSentFile, noteSentFile, SEND_FORMAT, type Consent } from '../../http/consent';
import { formatHttpDate } from '../../http/date';
import { fieldText, hasBody, type Fields } from '../../http/fields';
import { dropBodyFields } from '../../http/response-headers';
import type { Reason } from '../../observe/reasons';
import { assemblePage, type OwnHead } from './assemble';
import { withCopies } from '../rules/compressed-copies';
import { responseText, watchDroppedParameters } from '../rules/echo';
import type { Exchange, Served, Speaker } from '../response/request-state';
import { editsBetween, restoreHeaders, snapshot } from '../response/header-edits';
import { hasTrailers, onClose, Tap, type Chunk, type TapListener } from '../../internals/hooks';
import type { PageKey } from '../model/key';
import { hasLanguage } from '../model/language';
import type { HeaderEdit, Page, Terms } from '../model/page';
import { isFailure, isStillAllowed } from '../rules/access';
import { Recording } from '../response/recording';
import { Replay } from '../response/replay';
import { readsCookies, type AppRequest } from '../model/request';
import { answerVisitor, askWith, beforeSend, giveValidatorsBack, refreshHead } from './revalidation';
import { routePattern } from '../response/route-pattern';
import type { PageSettings } from '../model/settings';
import type { SaveResult, SaveTerms, Shelf } from '../store/page-store';
import { noteVersion } from '../model/shared-date';
import { stamp } from '../response/lifetime-headers';
import { setCacheStatus, traceBypass, traceMiss, traceStore, type Forward } from '../response/trace';
import { judge } from '../rules/storage';
import { hasPrincipal, IDENTITY_REASONS, type Visitor } from '../model/visitor';

/** `failed` is a 408, a 429 or a 5xx that is not kept. `handed-over` means that another layer has taken the request. */
export type RenderResult = 'stored' | 'failed' | 'handed-over' | Reason;

/** What a render is for. */
export interface Assignment {
  req: AppRequest;
  res: ServerResponse;
  exchange: Exchange;
  settings: PageSettings;
  shelf: Shelf;
  key: PageKey;
  visitor: Visitor;
  tags: readonly string[];
  /** Absent if the look-up failed, in which case nothing is stored. */
  saveAs: SaveTerms | undefined;
  forward: Forward;
  /** A page to ask the handler about. */
  revalidates: Page | undefined;
  /** A page to send if the handler fails. */
  fallback: Page | undefined;
  /** Whether we answer the visitor's validators, so that the handler gives a whole page to keep. */
  answersConditions: boolean;
  /** Called as soon as it is known what comes of the render. */
  onResult(result: RenderResult, status?: number): void;
}

/**
 * One run of the handler, which streams to the visitor and is kept if its final head allows. It hears, in
 * this order: `head` as the handler left it, `speak` when that is final, and `sent` after each chunk.
 */
export class Render implements TapListener, Speaker {
  readonly ending: Promise<Served | Reason>;
  readonly frontDoorLimit: number | undefined;
  readonly #job: Assignment;
  readonly #tap: Tap;
  readonly #recording: Recording;
  readonly #started = performance.now();
  /** The request's and the response's headers at the look-up. */
  readonly #request: Fields;
  readonly #before: Fields;
  #resolve!: (ending: Served | Reason) => void;
  #state: 'rendering' | 'suspended' | 'saving' | 'done' = 'rendering';
  #answersConditions: boolean;
  #head: OwnHead | undefined;
  /** The status that we passed on: the handler's, or a 304 of ours. */
  #status = 0;
  #validated: Page | undefined;
  #accepted: { terms: Terms; sent: Validators } | undefined;
  /** Set if the request counts as a miss, and not as a bypass. */
  #route: string | undefined;
  #failure: Reason | undefined;
  #ended = false;
  #isFile = false;
  readonly #otherCopies: number;
  readonly #echoesQuery: ReturnType<typeof watchDroppedParameters>;

  constructor(job: Assignment) {
    const { req, res, settings } = job;
    this.#job = job;
    this.frontDoorLimit = settings.frontDoorLimit;
    this.ending = new Promise((resolve) => (this.#resolve = resolve));
    this.#request = { ...req.headers };
    this.#before = snapshot(res);
    this.#recording = new Recording(settings.maxBodySize);
    this.#tap = new Tap(res, this);
    this.#answersConditions = job.answersConditions;
    if (job.answersConditions) askWith(req, job.revalidates?.checkable ?? {});
    if (job.revalidates) beforeSend(res, () => this.renderedInFull());
    this.#echoesQuery = watchDroppedParameters(req, job.key.url, settings);
    this.#otherCopies = job.exchange.countOtherCopies();
    res.on('pipe', (source) => {
      this.#isFile = isSentFile(source);
      if (this.#isFile) noteSentFile(res);
    });
    onClose(req, res, () => this.#state !== 'saving' && this.#settle('incomplete'));
  }

  /** A 304 would keep the old page's headers, and so those that the handler no longer sends. */
  renderedInFull(): void {
    if (this.#answersConditions && !this.#head) askWith(this.#job.req, {});
  }

  suspend(): void {
    if (this.#state !== 'rendering') return;
    this.#state = 'suspended';
    if (this.#answersConditions) giveValidatorsBack(this.#job.req, this.#request);
    this.#answersConditions = false;
    this.#job.onResult('handed-over');
  }

  resume(): void {
    if (this.#state === 'suspended') this.#state = 'rendering';
  }

  /** A response that has failed, or is passed on half answered, is not kept. A stale page may still step in. */
  handlerLeft(failed: boolean): boolean {
    if (!failed && !this.#head) return false;
    if (!this.#ended) this.#failure ??= this.#head ? 'incomplete' : 'status';
    return true;
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    if (this.#state !== 'rendering') return;
    this.#recording.add(chunk, encoding, last);
    const { req, res } = this.#job;
    // An error handler that comes after the head can only set the status and end what is there.
    const cutShort = last && (req.socket.destroyed || (this.#head && res.statusCode !== this.#status));
    if (cutShort) this.#failure ??= 'incomplete';
  }

  head(): void {
    if (this.#state !== 'rendering') return;
    const { req, res, exchange, fallback, revalidates } = this.#job;
    exchange.displaceOtherCopies();
    if (this.#answersConditions) giveValidatorsBack(req, this.#request);
    if (res.statusCode >= 500 && fallback && Date.now() < fallback.terms.rescueUntil)
      return this.#rescue(fallback);
    const validated = res.statusCode === 304 && this.#answersConditions ? revalidates : undefined;
    if (validated) refreshHead(res, this.#before, (this.#validated = validated));

    const { statusCode: status, statusMessage } = res;
    const message = !statusMessage || statusMessage === STATUS_CODES[status] ? '' : statusMessage;
    this.#head = { status, message, fields: snapshot(res) };
    if (this.#answersConditions && answerVisitor(res, this.#request, () => this.#body()))
      this.#tap.mode = 'headOnly';
    this.#status = res.statusCode;

    if (!validated) return;
    this.#tap.end(hasBody(res.statusCode) ? validated.body : undefined);
    this.sent(true);
  }

  speak(): void {
    const { req, res, forward, saveAs } = this.#job;
    const now = Date.now();
    const final = res.getHeaders();
    const verdict = this.#judge(final, now);
    if (typeof verdict !== 'string') {
      this.#accepted = { terms: verdict, sent: validatorsOf(final) };
      // Node's own date may lag by a second, and Expires is read against it.
      if (final.date === undefined) res.setHeader('Date', formatHttpDate(verdict.born));
      stamp(res, verdict, now);
    }
    if (res.statusCode === 304 && this.#head?.status !== 304) dropBodyFields(res);

    const unkept = !saveAs ? 'store-error' : req.method === 'HEAD' ? 'head' : undefined;
    const reason = typeof verdict === 'string' ? verdict : unkept;
    if (reason && IDENTITY_REASONS.includes(reason)) {
      setCacheStatus(res, traceBypass(req, routePattern(req), reason));
    } else {
      this.#route = routePattern(req);
      setCacheStatus(res, traceMiss(req, this.#route, forward, this.#validated !== undefined, reason));
    }
    if (reason) this.#settle(reason);
    else if (this.#ended) this.#finish();
  }

  sent(last: boolean): void {
    if (this.#state === 'rendering') {
      this.#ended = last;
      if (this.#recording.failure && this.#accepted) this.#settle(this.#recording.failure);
      else if (last) this.#finish();
    }
    // The visitor has had their 304, and nobody needs the rest.
    if (this.#state === 'done' && this.#tap.mode === 'headOnly' && !last) this.#tap.end();
  }

  #body(): Buffer | undefined {
    return this.#validated?.body ?? this.#recording.body();
  }

  /** RFC 5861 §4. */
  #rescue(page: Page): void {
    const { req, res, exchange, key, settings } = this.#job;
    this.#settle('status');
    restoreHeaders(res, this.#before);
    const replay = new Replay(
      req,
      res,
      { page, key, settings, request: this.#request },
      Date.now(),
      'stale-if-error',
    );
    exchange.appoint(replay);
    replay.send(this.#tap);
  }

  #judge(final: Fields, now: number): Terms | Reason {
    const { req, res, settings, visitor } = this.#job;
    // Outer middleware has answered in the handler's place.
    if (!this.#head || (res.statusCode !== this.#status && res.statusCode !== 304)) return 'partial';
    const facts = {
      status: this.#head.status,
      own: this.#head.fields,
      final,
      visitor,
      hasPrincipal: visitor.principal !== '' || hasPrincipal(req),
      readsCookies: readsCookies(req),
      languageHeaders: this.#job.key.language?.headers ?? [],
      detectsLanguageLate: !this.#job.key.language && hasLanguage(req),
      consent: this.#consent(final),
      now,
      renderSeconds: (performance.now() - this.#started) / 1000,
      timeout: () => settings.timeout(req, res, now),
    };
    try {
      const verdict = judge(facts, settings);
      if (typeof verdict === 'string') return verdict;
      return this.#failure ?? this.#recording.failure ?? this.#inspect(this.#head) ?? verdict;
    } catch (error) {
      settings.core().report(error);
      return 'bad-timeout';
    }
  }

  /** After a 304 the handler may not have run far enough to show who wrote what. */
  #consent(final: Fields): Consent {
    const consent = consentOf(this.#job.res);
    if (!this.#validated) return consent;
    const { isPublic } = this.#validated.terms;
    const mayBeSends = !isPublic && SEND_FORMAT.test(fieldText(final['cache-control']) ?? '');
    return { public: consent.public && !mayBeSends, sMaxage: consent.sMaxage || isPublic };
  }

  #edits(head: OwnHead): HeaderEdit[] {
    const { res, settings } = this.#job;
    return editsBetween(res, this.#before, head.fields).filter(([, name]) => !settings.isPerRequest(name));
  }

  /** Why the response must not be kept, by what it holds. The body counts once all of it is there. */
  #inspect(head: OwnHead): Reason | undefined {
    const { res, exchange, settings } = this.#job;
    if (hasTrailers(res)) return 'stream';
    if (exchange.countOtherCopies() !== this.#otherCopies) return 'other-copy';
    const body = this.#echoesQuery && this.#body();
    if (!body) return undefined;
    const text = responseText(
      this.#edits(head),
      body,
      fieldText(head.fields['content-encoding']),
      settings.maxBodySize,
    );
    return !text || this.#echoesQuery?.(text) ? 'query-echo' : undefined;
  }

  /** Runs when the body has ended and again when the head is final, as either may come first. */
  #finish(): void {
    const [body, head] = [this.#body(), this.#head];
    if (this.#state !== 'rendering' || !body || !head || !this.#accepted) return;
    const { req, exchange, settings, visitor } = this.#job;
    const { terms, sent } = this.#accepted;
    const validated = this.#validated;
    exchange.tags.add(this.#job.tags);
    // After a 304 the handler has not run far enough to add its tags again.
    if (validated) exchange.tags.add(validated.tags);
    const tags = exchange.tags.collect();

    const failure = this.#failure ?? this.#inspect(head);
    if (failure) return this.#settle(failure);
    if (Number(head.fields['content-length'] ?? body.length) !== body.length)
      return this.#settle('incomplete');
    if (!isStillAllowed(req, settings, visitor, terms)) return this.#settle('user');
    if (tags.length > MAX_TAGS) return this.#settle('too-many-tags');
    const edits = this.#edits(head);
    const route = this.#route ?? '';
    const renderSeconds = (performance.now() - this.#started) / 1000;
    this.#save(
      assemblePage({
        head,
        edits,
        sent,
        body,
        terms,
        validated,
        isFile: this.#isFile,
        visitor,
        tags,
        route,
        renderSeconds,
      }),
    );
  }

  #save(page: Page): void {
    const { shelf, key, saveAs, settings, exchange } = this.#job;
    this.#state = 'saving';
    noteVersion(key.id, page, saveAs?.replaced);
    const store = (): MaybePromise<SaveResult> => shelf.save(key, this.#request, page, saveAs as SaveTerms);
    const saved = (result: SaveResult): void => this.#settle(result === 'stored' ? page : result);
    const check = (): MaybePromise<SaveResult> =>
      exchange.tags.checkSources()?.then((current) => (current ? store() : 'expired')) ?? store();
    const result = withCopies(page)?.then(check) ?? check();
    if (typeof result === 'string') return saved(result);
    result.then(saved, (error: unknown) => {
      settings.core().report(error);
      saved('store-error');
    });
  }

  #settle(result: Page | Reason): void {
    if (this.#state === 'done') return;
    const { req, res, key, settings } = this.#job;
    this.#state = 'done';
    this.#recording.release();
    this.#job.exchange.tags.unwatch();
    if (this.#route !== undefined) traceStore(req, this.#route, result);
    const refused = typeof result === 'string';
    this.#job.onResult(
      !refused ? 'stored' : isFailure(res.statusCode) ? 'failed' : result,
      this.#head?.status,
    );
    this.#resolve(refused ? result : { page: result, key, settings, request: this.#request });
  }
}
