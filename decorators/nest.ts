// The entry point `cachepage/nest`. Each decorator is an interceptor, so Nest runs its guards first, on a hit too.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { finished } from 'node:stream';
import { UseInterceptors, type NestInterceptor } from '@nestjs/common';
import { Observable, type Subscriber } from 'rxjs';
import type { Duration } from '../lib/common/errors';
import type { CacheControlDirectives } from '../lib/http/cache-control';
import type { AppReq, AppRes, Next } from '../lib/http/types';
import { beforeHead } from '../lib/internals/hooks';
import type { PageOptions } from '../lib/pages/model/options';
import { pageWrapper } from './cache-page';
import { cacheControl, cacheTags, neverCache, varyOnHeaders } from './headers';
import type { AnyHandler, Wrapper } from './wrapper';

/** Decorates a controller, or one of its methods. */
type NestDecorator = MethodDecorator & ClassDecorator;

// What Nest and other interceptors call to answer with a method's result.
const ANSWERING = ['status', 'setHeader', 'removeHeader', 'send', 'json', 'render', 'redirect'];

// A pseudo-error that tells the wrapper that the response is not the method's. Nest never sees it.
const DISOWNED = Symbol('disowned');

/**
 * Lets outer interceptors finish after a hit. They receive `undefined`, as from a method with `@Res()`, and
 * any response that is built from it is discarded.
 */
function completeAfterHit(res: ServerResponse, subscriber: Subscriber<unknown>): void {
  finished(res, () => {
    for (const name of ANSWERING) Object.assign(res, { [name]: () => res });
    subscriber.next(undefined);
    subscriber.complete();
  });
}

/**
 * Forwards the method's results to `subscriber`. An error rejects the promise instead, because the wrapper
 * must see it first. `disown` tells the wrapper that the response will not come from the method.
 */
function relay(
  results: Observable<unknown>,
  subscriber: Subscriber<unknown>,
  res: ServerResponse,
  disown: () => void,
): Promise<void> {
  const routeOf = (): unknown => (res.req as { route?: unknown }).route;
  const route = routeOf();
  let hasResult = false;
  let isComplete = false;
  beforeHead(res, () => {
    // Through `@Next()`, another route may answer, and a hit would skip its guards.
    const isPassedOn = routeOf() !== route;
    const hasOuterFailed = subscriber.closed && !isComplete && res.statusCode >= 400;
    if (isPassedOn || hasOuterFailed) disown();
  });
  // An outer interceptor has stopped waiting, as a timeout does, and answers in the method's place.
  subscriber.add(() => {
    if (!hasResult && !isComplete) disown();
  });
  return new Promise((resolve, reject) => {
    const next = (value: unknown): void => {
      hasResult = true;
      subscriber.next(value);
    };
    const complete = (): void => {
      isComplete = true;
      subscriber.complete();
      resolve();
    };
    subscriber.add(results.subscribe({ next, error: reject, complete }));
  });
}

function interceptWith(name: string, wrapper: Wrapper): NestDecorator {
  const runMethod: AnyHandler = (_req, _res, next, run) => (run as (next: unknown) => unknown)(next);
  const wrapped = wrapper(runMethod);
  const interceptor: NestInterceptor = {
    intercept(context, method) {
      if (context.getType() !== 'http') return method.handle();
      const http = context.switchToHttp();
      const [req, res] = [http.getRequest<IncomingMessage>(), http.getResponse<ServerResponse>()];
      if (typeof res.setHeader !== 'function')
        throw new TypeError(`${name}: it works only with @nestjs/platform-express`);
      return new Observable((subscriber) => {
        let hasRun = false;
        const run = (next: Next): Promise<void> => {
          hasRun = true;
          return relay(method.handle(), subscriber, res, () => next(DISOWNED));
        };
        const fail = (error: unknown): void => {
          if (error !== DISOWNED) subscriber.error(error);
        };
        Promise.resolve(wrapped(req, res, fail, run)).then(() => {
          if (!hasRun && !subscriber.closed) completeAfterHit(res, subscriber);
        }, fail);
      });
    },
  };
  return UseInterceptors(interceptor);
}

/** Caches the pages of a controller or a method for `timeout`, by default 600 seconds. Guards run on a hit too. */
export function CachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(timeout?: Duration, options?: PageOptions<AppReq<Req>, AppRes<Res>>): NestDecorator;
/** Caches the pages of a controller or a method, with the timeout among the options. */
export function CachePage<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options: PageOptions<AppReq<Req>, AppRes<Res>>): NestDecorator;
export function CachePage(first?: unknown, second?: unknown, ...rest: unknown[]): NestDecorator {
  if (typeof first === 'function' || rest.length > 0) {
    throw new TypeError(
      'CachePage makes the decorator, so call it: @CachePage(60). A timeout that is a function goes in { timeout }',
    );
  }
  return interceptWith('CachePage', pageWrapper(first, second));
}

/** Merges directives into the Cache-Control of a controller or a method. */
export function CacheControl(directives: CacheControlDirectives): NestDecorator {
  return interceptWith('CacheControl', cacheControl(directives));
}

/** Tells every cache, this one and browsers included, not to keep the responses of a controller or a method. */
export function NeverCache(): NestDecorator;
export function NeverCache(...given: unknown[]): NestDecorator {
  if (given.length > 0) throw new TypeError('NeverCache makes the decorator, so call it: @NeverCache()');
  return interceptWith('NeverCache', neverCache);
}

/** Adds request headers to the Vary of a controller or a method, so that each of their values has its own copy. */
export function VaryOnHeaders(...names: (string | readonly string[])[]): NestDecorator {
  return interceptWith('VaryOnHeaders', varyOnHeaders(...names));
}

/** Tags the pages of a controller or a method, for `expireTags`. */
export function CacheTags(...tags: (string | readonly string[])[]): NestDecorator {
  return interceptWith('CacheTags', cacheTags(...tags));
}
