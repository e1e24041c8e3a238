import type { IncomingMessage, ServerResponse } from 'node:http';
import { isObject } from '../lib/common/checks';
import type { Duration } from '../lib/common/duration';
import { invalid } from '../lib/common/errors';
import type { PageOptions } from '../lib/pages/options';
import { resolveOptions } from '../lib/pages/settings';
import { Visit } from '../lib/pages/visit';
import { createWrapper, type Handler, type Wrapper } from './wrapper';

/** Options whose functions get the handler's own request and response. */
type OptionsFor<H extends Handler> = PageOptions<Parameters<H>[0], Parameters<H>[1]>;

function pageWrapper(second: unknown, third: unknown): Wrapper {
  const [timeout, options = {}] =
    isObject(second) && third === undefined ? [undefined, second] : [second, third];
  if (!isObject(options)) throw invalid('cachePage: options', 'an object', options);
  if (timeout !== undefined && options.timeout !== undefined) {
    throw new TypeError('cachePage: timeout is given twice, as an argument and as an option');
  }
  const settings = resolveOptions(
    timeout === undefined ? options : { ...options, timeout },
    'route',
    'cachePage',
  );
  return createWrapper('cachePage', (req, res, passage) => {
    const visit = new Visit(req, res, settings, passage);
    passage.onLeave = (failed) => visit.leave(failed);
    return visit.start();
  });
}

/** A function that takes no response could never answer, so it is a timeout and not a handler. */
function isTimeout(first: Handler, second: unknown): boolean {
  if (first.length >= 2 || (second !== undefined && !isObject(second))) return false;
  // These may answer all the same: by rest arguments, through `req.res`, or by failing.
  return !/\.\.\.|\barguments\b|\.res\b|\bthrow\b|^async\b|\[native code\]/.test(first.toString());
}

/**
 * Caches one route's pages for `timeout`, by default 600 seconds. A hit skips the handler, so every guard
 * must come before it.
 */
export function cachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(timeout?: Duration, options?: PageOptions<Req, Res>): Wrapper<Req, Res>;
/** Caches one route's pages, with the timeout among the options. */
export function cachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options: PageOptions<Req, Res>): Wrapper<Req, Res>;
/** Wraps a handler at once. For a timeout that is a function, write `cachePage({ timeout })`. */
export function cachePage<H extends Handler>(
  handler: H,
  timeout?: Duration | OptionsFor<H>,
  options?: OptionsFor<H>,
): H;
export function cachePage(first?: unknown, second?: unknown, third?: unknown): unknown {
  if (typeof third === 'function') {
    throw new TypeError('cachePage makes the middleware, so call it: app.get(path, cachePage(60), handler)');
  }
  if (typeof first !== 'function' || isTimeout(first as Handler, second)) return pageWrapper(first, second);
  const wrapper = pageWrapper(second, third);
  const wrapped = wrapper(first as Handler) as (...args: unknown[]) => unknown;
  return function (this: unknown, req: unknown, res: unknown, next: unknown, ...rest: unknown[]): unknown {
    // `cachePage(() => midnight())(handler)`: what took the handler's place was a timeout.
    const wrapsAgain = typeof req === 'function' || typeof res === 'string' || typeof res === 'symbol';
    if (wrapsAgain) return (pageWrapper(first, second) as (...args: unknown[]) => unknown)(req, res, next);
    return wrapped.call(this, req, res, next, ...rest);
  };
}
