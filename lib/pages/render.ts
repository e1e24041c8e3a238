import { STATUS_CODES, type ServerResponse } from 'node:http';
import { MAX_TAGS } from '../cache/tags';
import { uniqueId } from '../common/hash';
import { etagOf, evaluatePreconditions, validatorsOf } from '../http/conditional';
import { formatHttpDate } from '../http/date';
import { BODY_FIELDS, fieldText, hasBody, type Fields } from '../http/fields';
import type { Reason } from '../observe/reasons';
import { encodeCopies } from './copies';
import type { Exchange, Served, Speaker } from './exchange';
import { editsBetween, restoreHeaders, snapshot } from './header-edits';
import { rawHeaderNames, Tap, type Chunk, type TapListener } from './hooks';
import type { PageKey } from './key';
import type { Page, Terms } from './page';
import { sharingRefusal } from './policy';
import { Recording } from './recording';
import { Replay } from './replay';
import type { AppRequest } from './request';
import { askWith, refreshHead } from './revalidation';
import { routePattern } from './route-pattern';
import type { PageSettings } from './settings';
import type { Found, SaveResult, Shelf } from './shelf';
import { stamp } from './stamp';
import { setCacheStatus, traceBypass, traceMiss, traceStore, type Forward } from './trace';
import { judge, MIN_COMPRESSED_SIZE } from './verdict';
import { hasPrincipal, principalDigest, userIdOf, type Visitor } from './visitor';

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
  found: Found | undefined;
  forward: Forward;
  /** A page to ask the handler about. */
  revalidates: Page | undefined;
  /** A page to send if the handler fails. */
  fallback: Page | undefined;
  /** Whether we answer the visitor's validators, so that the handler gives a whole page to keep. */
  answersConditions: boolean;
  /** Called once, as soon as it is known what comes of the render. */
  onResult(result: Page | Reason | 'handed-over', status: number): void;
}

const IDENTITY_REASONS: readonly Reason[] = ['authorization', 'credential-header', 'cookie', 'user'];
const PROCESS_ID = uniqueId();
let renders = 0;

/** One run of the handler: streams its response to the visitor, and keeps it if the final head allows. */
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
  #asksForVisitor = false;
  #head: { status: number; message: string; own: Fields; spellings: string[]; sent: number } | undefined;
  #verdict: { terms: Terms; etag: string | undefined; lastModified: string | undefined } | undefined;
  #validated: Page | undefined;
  #failure: Reason | undefined;
  #route: string | undefined;
  #isMiss = false;
  #ended = false;

  constructor(job: Assignment) {
    const { req, res, settings } = job;
    this.#job = job;
    this.frontDoorLimit = settings.frontDoorLimit;
    this.ending = new Promise((resolve) => (this.#resolve = resolve));
    this.#request = { ...req.headers };
    this.#before = snapshot(res);
    this.#recording = new Recording(settings.maxBodySize);
    this.#tap = new Tap(res, this);
    this.#asksForVisitor = job.answersConditions;
    if (job.answersConditions) askWith(req, job.revalidates?.checkable ?? {});
    res.on('close', () => {
      if (this.#state !== 'saving') this.#settle('incomplete');
    });
  }

  suspend(): void {
    if (this.#state !== 'rendering') return;
    this.#state = 'suspended';
    this.#restoreRequest();
    this.#job.onResult('handed-over', 0);
  }

  resume(): void {
    if (this.#state === 'suspended') this.#state = 'rendering';
  }

  /** The handler has failed, or passed the request on half answered. A stale page may still step in. */
  spoil(): void {
    if (!this.#ended) this.#failure ??= this.#head ? 'incomplete' : 'status';
  }

  get hasHead(): boolean {
    return this.#head !== undefined;
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    if (this.#state !== 'rendering') return;
    this.#recording.add(chunk, encoding, last);
    if (!last) return;
    const { req, res } = this.#job;
    // An error handler that comes after the head can only set the status and end what is there.
    if (req.socket.destroyed || (this.#head && res.statusCode !== this.#head.sent))
      this.#failure ??= 'incomplete';
  }

  head(): void {
    if (this.#state !== 'rendering') return;
    const { res, fallback, revalidates } = this.#job;
    const answersConditions = this.#restoreRequest();
    if (res.statusCode >= 500 && fallback && Date.now() < fallback.terms.rescueUntil)
      return this.#rescue(fallback);
    if (res.statusCode === 304 && revalidates && answersConditions) {
      this.#validated = revalidates;
      refreshHead(res, this.#before, revalidates);
    }

    const { statusCode: status, statusMessage } = res;
    const own = snapshot(res);
    if (answersConditions && status < 300 && this.#visitorHas(own)) {
      res.statusCode = 304;
      res.statusMessage = '';
      this.#tap.mode = 'headOnly';
    }
    const message = !statusMessage || statusMessage === STATUS_CODES[status] ? '' : statusMessage;
    this.#head = { status, message, own, spellings: rawHeaderNames(res), sent: res.statusCode };

    if (!this.#validated) return;
    this.#tap.end(hasBody(res.statusCode) ? this.#validated.body : undefined);
    this.sent(true);
  }

  speak(): void {
    const { req, res, forward, found } = this.#job;
    const now = Date.now();
    const final = res.getHeaders();
    const verdict = this.#judge(final, now);
    this.#route = routePattern(req);
    if (typeof verdict !== 'string') {
      this.#verdict = {
        terms: verdict,
        etag: fieldText(final.etag),
        lastModified: fieldText(final['last-modified']),
      };
      // Node's own date may lag by a second, and Expires is read against it.
      if (final.date === undefined) res.setHeader('Date', formatHttpDate(verdict.born));
      stamp(res, verdict, now);
    }
    if (res.statusCode === 304 && this.#head?.status !== 304)
      for (const name of BODY_FIELDS) res.removeHeader(name);

    const unkept = !found ? 'store-error' : req.method === 'HEAD' ? 'head' : undefined;
    const reason = typeof verdict === 'string' ? verdict : unkept;
    this.#isMiss = !reason || !IDENTITY_REASONS.includes(reason);
    const validated = this.#validated !== undefined;
    setCacheStatus(
      res,
      this.#isMiss
        ? traceMiss(req, this.#route, forward, validated, reason)
        : traceBypass(req, this.#route, reason as Reason),
    );
    if (reason) this.#settle(reason);
    else if (this.#ended) this.#finish();
  }

  sent(last: boolean): void {
    if (this.#state === 'rendering') {
      this.#ended = last;
      if (this.#recording.failure && this.#verdict) this.#settle(this.#recording.failure);
      else if (last && this.#verdict) this.#finish();
    }
    // The visitor has had their 304, and nobody needs the rest.
    if (this.#state === 'done' && this.#tap.mode === 'headOnly' && !last) this.#tap.end();
  }

  /** Gives the request its own validators back, and tells whether we had taken them. */
  #restoreRequest(): boolean {
    if (!this.#asksForVisitor) return false;
    this.#asksForVisitor = false;
    const [etag, lastModified] = [this.#request['if-none-match'], this.#request['if-modified-since']];
    askWith(this.#job.req, { etag: fieldText(etag), lastModified: fieldText(lastModified) });
    return true;
  }

  #visitorHas(own: Fields): boolean {
    const request = this.#request;
    if (request['if-none-match'] === undefined && request['if-modified-since'] === undefined) return false;
    const validators = validatorsOf(own);
    // The visitor's tag may be one that we gave to an earlier hit.
    const body = this.#validated?.body ?? this.#recording.body;
    validators.etag ??= body && etagOf(body);
    if (evaluatePreconditions('GET', request, validators) !== 304) return false;
    if (validators.etag !== undefined) this.#job.res.setHeader('ETag', validators.etag);
    return true;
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
    const head = this.#head;
    // Outer middleware has answered in the handler's place.
    if (!head || (res.statusCode !== head.sent && res.statusCode !== 304)) return 'status';
    try {
      const verdict = judge(
        {
          status: head.status,
          own: head.own,
          final,
          visitor,
          hasPrincipal: visitor.principal !== '' || hasPrincipal(req),
          hasSession: Boolean(req.session),
          now,
          renderSeconds: (performance.now() - this.#started) / 1000,
          timeout: () => settings.timeout(req, res, now),
        },
        settings,
      );
      if (typeof verdict === 'string') return verdict;
      if (Number(head.own['content-length']) > settings.maxBodySize) return 'too-large';
      return this.#failure ?? this.#recording.failure ?? verdict;
    } catch (error) {
      settings.core().report(error);
      return 'bad-timeout';
    }
  }

  /** What can be known only now that the response has ended. */
  #lateRefusal(terms: Terms, body: Buffer, own: Fields): Reason | undefined {
    const { req, settings, visitor } = this.#job;
    const declared = own['content-length'];
    if (declared !== undefined && Number(declared) !== body.length) return 'incomplete';
    if (hasPrincipal(req) && (settings.anonymousOnly || sharingRefusal(visitor, true, terms))) return 'user';
    try {
      // The handler has logged someone in or out.
      return userIdOf(req, settings) === visitor.id ? this.#failure : 'user';
    } catch {
      return 'user';
    }
  }

  #finish(): void {
    const [head, verdict] = [this.#head, this.#verdict];
    const body = this.#validated?.body ?? this.#recording.body;
    if (this.#state !== 'rendering' || !head || !verdict || !body) return;
    const { exchange, visitor } = this.#job;
    const { terms } = verdict;
    exchange.tags.add(this.#job.tags);
    // After a 304 the handler has not run far enough to add its tags again.
    if (this.#validated) exchange.tags.add(this.#validated.tags);
    const tags = exchange.tags.collect();
    const refusal = tags.length > MAX_TAGS ? 'too-many-tags' : this.#lateRefusal(terms, body, head.own);
    if (refusal) return this.#settle(refusal);

    const checkable = validatorsOf(head.own);
    const renderSeconds = (performance.now() - this.#started) / 1000;
    this.#save({
      id: `${PROCESS_ID}.${++renders}`,
      status: head.status,
      statusMessage: head.message,
      edits: editsBetween(this.#before, head.own, head.spellings),
      body,
      copies: terms.compress ? this.#validated?.copies : undefined,
      date: fieldText(head.own.date) ?? formatHttpDate(terms.born),
      etag: checkable.etag ?? verdict.etag ?? this.#validated?.etag ?? etagOf(body),
      lastModified:
        checkable.lastModified ??
        verdict.lastModified ??
        this.#validated?.lastModified ??
        formatHttpDate(terms.born),
      checkable,
      terms,
      principal: principalDigest(visitor),
      tags,
      route: this.#route ?? '',
      renderSeconds: Math.max(renderSeconds, this.#validated?.renderSeconds ?? 0),
    });
  }

  #save(page: Page): void {
    const { shelf, key, found, settings } = this.#job;
    this.#state = 'saving';
    const store = (): SaveResult | Promise<SaveResult> =>
      shelf.save(key, this.#request, page, found as Found);
    const saved = (result: SaveResult): void => this.#settle(result === 'stored' ? page : result);
    const needsCopies = page.terms.compress && !page.copies && page.body.length >= MIN_COMPRESSED_SIZE;
    const result = needsCopies
      ? encodeCopies(page.body).then((copies) => ((page.copies = copies), store()))
      : store();
    if (typeof result === 'string') return saved(result);
    result.then(saved, (error: unknown) => {
      settings.core().report(error);
      saved('store-error');
    });
  }

  #settle(result: Page | Reason): void {
    if (this.#state === 'done' || this.#state === 'suspended') return;
    const { req, res, key, settings } = this.#job;
    this.#state = 'done';
    this.#recording.release();
    if (this.#isMiss && this.#route !== undefined) traceStore(req, this.#route, result);
    this.#job.onResult(result, this.#head?.status ?? res.statusCode);
    this.#resolve(
      typeof result === 'string' ? result : { page: result, key, settings, request: this.#request },
    );
  }
}
