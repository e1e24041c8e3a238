// Fills the cache by rendering pages before visitors ask for them.
import { EventEmitter } from 'node:events';
import { validateHeaderName, validateHeaderValue, type RequestListener, type Server } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { mapLimit, noop } from '../../common/async';
import {
  checkOptions,
  invalid,
  isObject,
  messageOf,
  toDelay,
  toInteger,
  type Duration,
} from '../../common/errors';
import { browserHeaders } from '../../http/browser';
import type { Reason } from '../../observe/reasons';
import { sendInternalRequest, type Connection, type InternalRequest } from './internal-request';

/** How pages are warmed. */
export interface WarmOptions {
  /** How many render at once. Default 4. */
  concurrency?: number;
  /** Renders them again at this interval, until stopped. Choose less than their timeout. */
  every?: Duration;
  /** Request headers, to pick a variant: `{ 'accept-language': 'de' }`. Accept and Accept-Encoding default to Chrome's. */
  headers?: Readonly<Record<string, string>>;
  /** The longest that one page may take. Default 60 seconds. */
  timeout?: Duration;
  /** Stops the warming, as `stop()` does. */
  signal?: AbortSignal;
  /** Called with the results of each round. */
  onRound?: (results: WarmResult[]) => void;
}

/** What came of warming one URL. */
export interface WarmResult {
  url: string;
  /** Absent if the app did not answer. */
  status: number | undefined;
  /** Whether the page is now in the cache. */
  stored: boolean;
  /** Why the page was not stored. */
  reason?: Reason | 'timeout' | 'error' | 'stopped';
  /** What the app threw. */
  error?: string;
}

/** The results of the first round, and a way to stop. */
export interface Warming extends Promise<WarmResult[]> {
  /** Starts no more renders. */
  stop(): void;
}

function listenerOf(app: unknown): RequestListener {
  if (typeof app === 'function') return app as RequestListener;
  if (app instanceof EventEmitter) return (req, res) => void app.emit('request', req, res);
  throw invalid('warmPages: app', 'an Express or Connect app, a request listener or a server', app);
}

function targetsOf(urls: unknown): { url: string; target: URL }[] {
  if (!Array.isArray(urls)) throw invalid('warmPages: urls', 'a list of URLs', urls);
  return urls.map((given: unknown) => {
    const url = given instanceof URL ? given.href : given;
    if (typeof url === 'string' && /^https?:\/\//i.test(url) && URL.canParse(url))
      return { url, target: new URL(url) };
    throw invalid('warmPages: a URL', "a full http or https URL, as the host is part of a page's key", given);
  });
}

function headersOf(headers: unknown): [string, string][] {
  if (!isObject(headers)) throw invalid('warmPages: headers', 'an object', headers);
  return Object.entries(headers).map(([name, value]) => {
    validateHeaderName(name);
    validateHeaderValue(name, value as string);
    return [name.toLowerCase(), String(value)];
  });
}

/** A connection from this machine, to the server's port if it is known, and else to the URL's. */
function connectionTo(app: RequestListener | Server, target: URL): Connection {
  const encrypted = target.protocol === 'https:';
  const server = typeof app === 'function' ? undefined : app;
  const { port } = Object(server?.address?.()) as { port?: number };
  return {
    encrypted,
    server,
    servername: encrypted ? target.hostname : undefined,
    localPort: port ?? Number(target.port || (encrypted ? 443 : 80)),
    localAddress: '127.0.0.1',
    localFamily: 'IPv4',
    remoteAddress: '127.0.0.1',
    remoteFamily: 'IPv4',
  };
}

async function warmOne(url: string, internal: InternalRequest): Promise<WarmResult> {
  try {
    const { status, outcome } = await sendInternalRequest(internal);
    return typeof outcome === 'string'
      ? { url, status, stored: false, reason: outcome }
      : { url, status, stored: true };
  } catch (error) {
    return { url, status: undefined, stored: false, reason: 'error', error: messageOf(error) };
  }
}

/** A fault in `onRound` must end neither the process nor the warming. */
function tell(onRound: (results: WarmResult[]) => unknown, results: WarmResult[]): void {
  new Promise((resolve) => resolve(onRound(results))).catch((error: unknown) =>
    process.emitWarning(`warmPages: onRound failed: ${messageOf(error)}`, 'CacheWarmingWarning'),
  );
}

/**
 * Renders pages and stores them, with no visitor and no network. It gives a result for each URL, in their
 * order. With `every` it goes on in the background, without keeping the process alive.
 */
export function warmPages(
  app: RequestListener | Server,
  urls: readonly (string | URL)[],
  options: WarmOptions = {},
): Warming {
  checkOptions(options, ['concurrency', 'every', 'headers', 'timeout', 'signal', 'onRound'], 'warmPages');
  const { concurrency = 4, every, timeout = 60, signal, onRound = noop } = options;
  if (typeof onRound !== 'function') throw invalid('warmPages: onRound', 'a function', onRound);
  const limit = toInteger(concurrency, 'warmPages: concurrency', 1);
  const interval = every === undefined ? undefined : toDelay(every, 'warmPages: every');
  const headers = headersOf(options.headers ?? {});
  const common = {
    app: listenerOf(app),
    unattended: false,
    timeout: toDelay(timeout, 'warmPages: timeout'),
  };
  const targets = targetsOf(urls);
  const stopper = new AbortController();
  const stopped = signal ? AbortSignal.any([signal, stopper.signal]) : stopper.signal;

  const round = (): Promise<WarmResult[]> =>
    mapLimit(targets, limit, async ({ url, target }): Promise<WarmResult> => {
      if (stopped.aborted) return { url, status: undefined, stored: false, reason: 'stopped' };
      return warmOne(url, {
        ...common,
        url: target.pathname + target.search,
        headers: [...new Map([['host', target.host], ...Object.entries(browserHeaders(target)), ...headers])],
        connection: connectionTo(app, target),
      });
    });

  let started = performance.now();
  const first = round();
  const repeat = async (): Promise<void> => {
    tell(onRound, await first);
    while (interval !== undefined) {
      await sleep(Math.max(0, started + interval - performance.now()), undefined, {
        ref: false,
        signal: stopped,
      }).catch(noop);
      if (stopped.aborted) return;
      started = performance.now();
      tell(onRound, await round());
    }
  };
  void repeat();
  return Object.assign(first, { stop: () => stopper.abort() });
}
