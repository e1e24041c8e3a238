// Answers cache hits before the app's middleware runs.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { FrequencyCache } from '../../backends/memory/frequency-cache';
import { DEFAULT_MAX_SIZE } from '../../backends/memory/memory';
import { andThen, type MaybePromise } from '../../common/async';
import { hasBody } from '../../http/fields';
import { takesReadyHead } from '../../internals/final-head';
import type { ReadyAnswer } from '../../internals/ready-head';
import { prepareShapes, youngCopy } from '../../internals/v8';
import { withHeaderInputs } from '../auto-vary/auto-vary';
import { internalRequestOf } from '../background/internal-request';
import type { PageKey } from '../model/key';
import { ageOf, type Page } from '../model/page';
import { hasRequestBody, isEncrypted } from '../model/request';
import { coreIfAny, type PageSettings } from '../model/settings';
import { ANONYMOUS } from '../model/visitor';
import { preconditionStatus, Replay, representationFor } from '../response/replay';
import { RequestState, type ServedPage } from '../response/request-state';
import { traceComparison, traceHit } from '../response/trace';
import { isFailure, mayRead } from '../rules/access';
import type { Lookup } from '../store/page-store';
import { pageStoreOf } from '../store/remote-page-store';
import { drawForVerification } from '../trial/verification';
import { isAnonymous, ReadyResponse, watchResponse } from './ready-response';

/** What the front door knows of one URL. */
interface Known {
  settings: PageSettings;
  key: PageKey;
  /** Each is for one render, so a page that has been rendered again goes through the app once more. */
  responses: readonly ReadyResponse[];
}

/** A request that goes to the app, and whose response the front door may then learn. */
interface Miss {
  address: string;
  /** The page that would have been served if `verify` had not picked this request. */
  drawn?: Page;
}

/** `undefined` leaves the request wholly to the app. */
type Decision = ReadyAnswer | Miss | undefined;

const MAX_MEMORY = Math.floor(DEFAULT_MAX_SIZE * 0.4);
const MAX_RESPONSES = 64;
const FORWARDING = new Set([
  ...['x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix'],
  ...['x-forwarded-scheme', 'x-forwarded-ssl', 'forwarded'],
]);

/** An entry counts for more in a smaller cache, so that the front door stays within 40% of the cache's `maxSize`. */
function weigh({ key, responses }: Known, address: string): number {
  const bytes = responses.reduce((sum, { size }) => sum + size, 500 + address.length + key.id.length);
  return Math.ceil(bytes * Math.max(1, DEFAULT_MAX_SIZE / (key.core.settings.maxSize ?? Infinity)));
}

/** The parts of a request that decide the app's own key. The front door cannot know which proxies the app trusts. */
function addressOf(req: IncomingMessage): string {
  const { headers } = req;
  let forwarding = '';
  for (const name of Object.keys(headers)) {
    if (!FORWARDING.has(name)) continue;
    // `Forwarded` also names the client, which is no part of a page's address.
    const value = String(headers[name]);
    forwarding += `\n${name} ${name === 'forwarded' ? value.replace(/\bfor=[^;,]*/gi, '') : value}`;
  }
  // No header value and no URL holds a line break.
  const address = `${headers.host}${isEncrypted(req) ? '\ns\n' : '\n\n'}${req.url}`;
  return forwarding === '' ? address : `${address}${forwarding}\n${req.socket.remoteAddress}`;
}

function isPlainRead(req: IncomingMessage): boolean {
  const { method, headers } = req;
  if (method !== 'GET' && method !== 'HEAD') return false;
  const special = headers.origin ?? headers.range ?? headers.upgrade;
  return special === undefined && !hasRequestBody(req) && !internalRequestOf(req);
}

/**
 * Finds a guard that refuses a request which the door would have answered, had `verify` not picked it. One that reaches
 * the look-up is compared there. The page stays, since it is the door that is wrong.
 */
function checkGuards(req: IncomingMessage, res: ServerResponse, { status, route }: Page): void {
  const sent = res.statusCode;
  if (RequestState.find(res)?.layers || sent === status || sent === 304 || isFailure(sent)) return;
  const difference = { part: 'status', stored: String(status), rendered: String(sent) } as const;
  traceComparison(req, route, difference, ['frontDoor']);
}

/** Answers hits on the pages that opted in, and passes all else to the app. */
export class FrontDoor {
  readonly #app: RequestListener;
  readonly #isPerRequest: (name: string) => boolean;
  // A URL that nobody asks for again is soon forgotten. Learning it anew costs only one hit inside the app.
  readonly #known = new FrequencyCache<Known>(MAX_MEMORY, Infinity, { keepsSpare: false });
  /** What `answerAtOnce` has left for `handle`, so that no request is looked up, or drawn for `verify`, twice. */
  #pending: { req: IncomingMessage; decision: MaybePromise<Decision> } | undefined;

  constructor(app: RequestListener, isPerRequest: (name: string) => boolean) {
    this.#app = app;
    this.#isPerRequest = isPerRequest;
  }

  /** The answer, if it is a hit that needs no waiting. Otherwise `handle` must get the request next. */
  answerAtOnce(req: IncomingMessage): ReadyAnswer | undefined {
    const decision = this.#decide(req);
    if (decision && 'head' in decision) return decision;
    this.#pending = { req, decision };
    return undefined;
  }

  handle(req: IncomingMessage, res: ServerResponse): unknown {
    const pending = this.#pending;
    this.#pending = undefined;
    if (!takesReadyHead(res)) return this.#toApp(req, res, undefined);
    return andThen(pending?.req === req ? pending.decision : this.#decide(req), (decision) => {
      if (!decision || !('head' in decision)) return this.#toApp(req, res, decision);
      decision.head.writeTo(res, decision.age);
      res.end(decision.body);
      return true;
    });
  }

  #decide(req: IncomingMessage): MaybePromise<Decision> {
    if (!isPlainRead(req)) return undefined;
    const address = addressOf(req);
    const known = this.#known.get(address);
    // After `configureCaches`, the app may look under another key, or fail because the alias is gone.
    if (!known || coreIfAny(known.settings) !== known.key.core) return { address };
    const { settings, key } = known;
    const { headers } = req;
    const asks =
      settings.honorRequestDirectives && (headers['cache-control'] ?? headers.pragma) !== undefined;
    if (asks || !isAnonymous(headers, settings)) return undefined;

    const now = Date.now();
    const lookup = pageStoreOf(key.core).find(
      key,
      settings.autoVary ? withHeaderInputs(headers) : headers,
      now,
    );
    if (!(lookup instanceof Promise)) return this.#answer(req, address, known, lookup, now);
    return lookup.then(
      (result) => this.#answer(req, address, known, result, Date.now()),
      () => {
        // Otherwise each request would wait for the failing store twice.
        this.#known.delete(address);
        return undefined;
      },
    );
  }

  /** A hit is counted here, so an answer that this gives must be sent. */
  #answer(req: IncomingMessage, address: string, known: Known, { page }: Lookup, now: number): Decision {
    const response = page && known.responses.find(({ pageId }) => pageId === page.id);
    if (!response || now >= page.policy.freshUntil || !mayRead(ANONYMOUS, page)) return { address };
    const status = preconditionStatus(req, page) ?? page.status;
    if (status === 412) return { address };
    if (known.settings.verify > 0 && drawForVerification(req, known.settings))
      return { address, drawn: page };
    const representation = representationFor(page, req.headers);
    const body = req.method === 'GET' && hasBody(status) ? representation.body : undefined;
    const age = ageOf(page.policy, now);
    traceHit(req, page, body?.length ?? 0, 'front-door');
    return { head: response.head(page, representation, status, age), age, body };
  }

  #toApp(req: IncomingMessage, res: ServerResponse, miss: Miss | undefined): unknown {
    const drawn = miss?.drawn;
    if (drawn) res.once('finish', () => checkGuards(req, res, drawn));
    if (miss && req.method === 'GET')
      watchResponse(req, res, (served) => this.#learn(miss.address, res, served));
    prepareShapes(this.#app, req, res);
    return this.#app(req, res);
  }

  #learn(address: string, res: ServerResponse, { page, key, settings }: ServedPage): void {
    const old = this.#known.peek(address);
    const varies = page.policy.vary.length > 0 && old?.key.id === key.id && old.settings === settings;
    const isPerRequest = (name: string): boolean => this.#isPerRequest(name) || settings.isPerRequest(name);
    const others = varies ? old.responses.filter(({ pageId }) => pageId !== page.id) : [];
    const responses = others.slice(1 - MAX_RESPONSES).concat(new ReadyResponse(res, page, isPerRequest));
    const known = youngCopy({ settings, key, responses });
    this.#known.set(address, known, weigh(known, address));
    // Read the entry after a hit, so that eviction counts it as reused.
    if (RequestState.find(res)?.responder instanceof Replay) this.#known.get(address);
  }
}
