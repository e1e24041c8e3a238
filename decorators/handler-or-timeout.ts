// Learns whether the function in `cachePage(fn)` is a handler or a timeout, from what it does when it runs.
import { createHook } from 'node:async_hooks';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { types } from 'node:util';
import { isThenable } from '../lib/common/errors';
import type { Next } from '../lib/http/types';
import { DEFAULT_TIMEOUT } from '../lib/pages/model/settings';
import { copyMetadata, isLegacyDecoration, readCall, type AnyHandler } from './wrapper';

interface RouteLayer {
  handle: AnyHandler;
  method?: string;
}

type RoutedRequest = IncomingMessage & { next?: Next; route?: { stack?: RouteLayer[] } };

/** Where a function stands among the handlers of its Express route. */
type Place = 'followed' | 'last' | 'unknown';

const MAX_SILENCE_MS = 5000;
const ADVICE = 'If it is a timeout, write cachePage({ timeout }), with a function that is not async';

// Ways in which a function without a response parameter may answer, or fail on purpose.
const MAY_ANSWER = /\.\.\.|\barguments\b|\.res\b|\bthrow\b|^async\b/;

/** Whether the function takes no response and names no way to one. */
const seemsUnableToAnswer = (fn: AnyHandler): boolean => fn.length < 2 && !MAY_ANSWER.test(String(fn));

/** Calls `onStart` if `work` starts a timer, a promise or any I/O. */
function watchingForAsync<T>(work: () => T, onStart: () => void): T {
  const hook = createHook({ init: onStart }).enable();
  try {
    return work();
  } finally {
    hook.disable();
  }
}

function placeOf(handler: AnyHandler, req: RoutedRequest): Place {
  const stack = req.route?.stack ?? [];
  const index = stack.findIndex(({ handle }) => handle === handler);
  if (index === -1) return 'unknown';
  const own = stack[index]?.method;
  const follows = ({ handle, method }: RouteLayer): boolean =>
    handle.length < 4 && (!own || !method || method === own);
  return stack.slice(index + 1).some(follows) ? 'followed' : 'last';
}

/** A handler that answers later may return such a value by chance, as `(req, res) => queue.push(res)` does. */
function isTimeoutResult(value: unknown, takesResponse: boolean, place: Place): boolean {
  if (takesResponse && place === 'last') return false;
  if (value === null) return !takesResponse || place === 'followed';
  return typeof value === 'number' || typeof value === 'string' || types.isDate(value);
}

/**
 * Gives what `cachePage(fn)` returns. `make` gives the wrapper for the other options, with this timeout if
 * there is one. Until its role is known, `fn` runs in the handler's place.
 */
export function handlerOrTimeout(
  fn: AnyHandler,
  make: (timeout?: AnyHandler) => AnyHandler,
  hasTimeout: boolean,
): AnyHandler {
  let role: 'handler' | 'timeout' | undefined = fn.length > 2 ? 'handler' : undefined;
  const timeout: AnyHandler = (req, res) => (role === 'timeout' ? fn(req, res) : DEFAULT_TIMEOUT);
  const wrapper = make(hasTimeout ? undefined : timeout);
  /** The router's own `next` functions. Those that a wrapped handler gets would take the page out of the cache. */
  const continuation = new WeakMap<ServerResponse, { next: Next; routerNext: Next | undefined }>();

  function observe(this: unknown, ...args: unknown[]): unknown {
    const { req, res, nextAt } = readCall(args, 'cachePage');
    const router = continuation.get(res);
    if (!router) return fn.apply(this, args);
    const next = args[nextAt] as Next;
    const place = placeOf(either, req);
    let passedOn = false;
    const hasActed = (): boolean => passedOn || res.headersSent || res.writableEnded;
    const watchedNext: Next = (...given) => {
      passedOn = true;
      role ??= 'handler';
      return next(...given);
    };
    // Such a function cannot call `next`, so it may be a timeout that gives no duration, or needs a handler's data.
    const isFollowed = fn.length === 1 && place === 'followed';
    const isMute = seemsUnableToAnswer(fn);
    let mayBeEarly = isFollowed || (isMute && role !== 'handler');
    let result;
    try {
      const call = (): unknown => fn.apply(this, args.with(nextAt, watchedNext));
      // It may hand the request to something that answers later.
      result = mayBeEarly && !isFollowed ? watchingForAsync(call, () => (mayBeEarly = false)) : call();
    } catch (error) {
      if (!mayBeEarly || hasActed()) throw error;
    }

    const goOn = (): unknown => {
      role = 'timeout';
      if (router.routerNext) (req as RoutedRequest).next = router.routerNext;
      return router.next();
    };
    const isTimeout = isTimeoutResult(result, fn.length === 2, place) || (mayBeEarly && !result);
    if (!hasActed() && isTimeout) {
      if (hasTimeout)
        throw new TypeError('cachePage: timeout is given twice, as an argument and as an option');
      return goOn();
    }
    const refuse = (problem: string): void => {
      if (!hasActed()) next(new TypeError(`cachePage: its function ${problem}. ${ADVICE}`));
    };
    // In a route, going on could skip an access check that is still running. A mute function cannot be one.
    const mayHang =
      role === undefined && (place === 'followed' || (place === 'unknown' && isMute && !hasTimeout));
    const silent = (): unknown =>
      place === 'followed'
        ? refuse('has neither answered, called next nor given a duration')
        : hasActed() || goOn();
    const timer = mayHang ? setTimeout(silent, MAX_SILENCE_MS).unref() : undefined;
    res.once('close', () => clearTimeout(timer));
    if (hasActed()) role ??= 'handler';
    if (!isThenable(result)) return result;
    return result.then((value) => {
      if (hasActed()) role ??= 'handler';
      else if (value !== null && isTimeoutResult(value, fn.length === 2, place))
        refuse('gave a promise of a duration');
      return value;
    });
  }

  const asHandler = wrapper(fn) as AnyHandler;
  const observed = wrapper(observe) as AnyHandler;

  function either(this: unknown, ...args: unknown[]): unknown {
    // `cachePage(() => midnight())(handler)`: what is used to wrap or decorate was given a timeout.
    if (typeof args[0] === 'function' || isLegacyDecoration(args)) return make(fn)(...args);
    if (role === 'timeout') return wrapper(...args);
    if (role === 'handler') return asHandler.apply(this, args);
    const { req, res, nextAt } = readCall(args, 'cachePage');
    // Middleware is always called as `(req, res, next)`.
    if (args[0] !== req || nextAt !== 2) return asHandler.apply(this, args);
    continuation.set(res, { next: args[2] as Next, routerNext: (req as RoutedRequest).next });
    return observed.apply(this, args);
  }
  return copyMetadata(fn, either);
}
