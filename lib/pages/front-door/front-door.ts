// Answers cache hits before the app's middleware runs.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import { DEFAULT_MAX_SIZE } from '../../backends/memory';
import { hasBody } from '../../http/fields';
import { checkGuards } from './guard-check';
import { isStranger, ReadyResponse, watchResponse } from './ready-response';
import type { ServedPage } from '../response/request-state';
import type { PageKey } from '../model/key';
import { withHeaderInputs } from '../auto-vary/inputs';
import { drawForVerification } from '../render/verification';
import { isInternalRequest } from '../background/internal-request';
import { mayRead } from '../rules/access';
import { preconditionStatus, representationFor } from '../response/replay';
import { hasRequestBody, isEncrypted } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { Lookup } from '../store/page-store';
import { pageStoreOf } from '../store/page-stores';
import { traceHit } from '../response/trace';
import { ANONYMOUS } from '../model/visitor';

/** What the front door knows of one URL. */
interface Known {
  settings: PageSettings;
  key: PageKey;
  /** By page id, so a page that has been rendered again goes through the app once more. */
  responses: Map<string, ReadyResponse>;
}

const MAX_MEMORY = Math.floor(DEFAULT_MAX_SIZE * 0.4);
const MAX_RESPONSES = 64;
const FORWARDING = [
  ...['x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix'],
  ...['x-forwarded-scheme', 'x-forwarded-ssl', 'forwarded'],
];

/** An entry counts for more in a smaller cache, so that the front door stays within 40% of the cache's `maxSize`. */
function weigh({ settings, key, responses }: Known, address: string): number {
  const bytes = [...responses.values()].reduce(
    (sum, { size }) => sum + size,
    500 + address.length + key.id.length,
  );
  return Math.ceil(bytes * Math.max(1, DEFAULT_MAX_SIZE / (settings.core().settings.maxSize ?? Infinity)));
}

/** The parts of a request that decide the app's own key. The front door cannot know which proxies the app trusts. */
function addressOf(req: IncomingMessage): string {
  const { headers } = req;
  // No header value and no URL holds a line break.
  let address = `${isEncrypted(req) ? 's' : ''}\n${headers.host}\n${req.url}`;
  let forwarded = false;
  for (const name of FORWARDING) {
    const value = headers[name];
    if (value === undefined) continue;
    // `Forwarded` also names the client, which is no part of a page's address.
    address += `\n${name} ${name === 'forwarded' ? String(value).replace(/\bfor=[^;,]*/gi, '') : String(value)}`;
    forwarded = true;
  }
  return forwarded ? `${address}\n${req.socket.remoteAddress}` : address;
}

function isPlainRead(req: IncomingMessage): boolean {
  const { method, headers } = req;
  if (method !== 'GET' && method !== 'HEAD') return false;
  const special = headers.origin ?? headers.range ?? headers.upgrade;
  return special === undefined && !hasRequestBody(req) && !isInternalRequest(req);
}

/** Answers hits on the pages that opted in, and passes all else to the app. */
export class FrontDoor {
  readonly #app: RequestListener;
  readonly #isPerRequest: (name: string) => boolean;
  readonly #known = new LRUCache<string, Known>({ maxSize: MAX_MEMORY, sizeCalculation: weigh });

  constructor(app: RequestListener, isPerRequest: (name: string) => boolean) {
    this.#app = app;
    this.#isPerRequest = isPerRequest;
  }

  handle(req: IncomingMessage, res: ServerResponse): unknown {
    if (!isPlainRead(req)) return this.#app(req, res);
    const address = addressOf(req);
    const known = this.#known.get(address);
    // After `configureCaches`, the app may look under another key.
    if (!known || known.key.core !== known.settings.core()) return this.#admit(req, res, address);
    const { settings, key } = known;
    const { headers } = req;
    const asks =
      settings.honorRequestDirectives && (headers['cache-control'] ?? headers.pragma) !== undefined;
    if (asks || !isStranger(headers, settings)) return this.#app(req, res);

    const now = Date.now();
    const lookup = pageStoreOf(key.core).find(
      key,
      settings.autoVary ? withHeaderInputs(headers) : headers,
      now,
    );
    if (!(lookup instanceof Promise))
      return this.#answer(req, res, known, lookup, now) || this.#admit(req, res, address);
    return lookup.then(
      (result) => this.#answer(req, res, known, result, Date.now()) || this.#admit(req, res, address),
      () => {
        // Otherwise each request would wait for the failing store twice.
        this.#known.delete(address);
        return this.#app(req, res);
      },
    );
  }

  #answer(req: IncomingMessage, res: ServerResponse, known: Known, { page }: Lookup, now: number): boolean {
    const response = page && known.responses.get(page.id);
    if (!response || now >= page.policy.freshUntil || !mayRead(ANONYMOUS, page)) return false;
    const status = preconditionStatus(req, page) ?? page.status;
    if (status === 412) return false;
    if (known.settings.verify > 0 && drawForVerification(req, known.settings)) {
      checkGuards(req, res, page);
      return false;
    }
    const representation = representationFor(page, req.headers);
    const body = req.method === 'GET' && hasBody(status) ? representation.body : undefined;
    response.head(page, representation, status, now).writeTo(res);
    res.end(body);
    traceHit(req, page, body?.length ?? 0, 'front-door');
    return true;
  }

  #admit(req: IncomingMessage, res: ServerResponse, address: string): unknown {
    if (req.method === 'GET') watchResponse(req, res, (served) => this.#learn(address, res, served));
    return this.#app(req, res);
  }

  #learn(address: string, res: ServerResponse, { page, key, settings }: ServedPage): void {
    const old = this.#known.get(address);
    const varies = page.policy.vary.length > 0 && old?.key.id === key.id && old.settings === settings;
    const isPerRequest = (name: string): boolean => this.#isPerRequest(name) || settings.isPerRequest(name);
    const responses = new Map(varies ? [...old.responses].slice(1 - MAX_RESPONSES) : []);
    this.#known.set(address, {
      settings,
      key,
      responses: responses.set(page.id, new ReadyResponse(res, page, isPerRequest)),
    });
  }
}
