// Keeps Express's requests and responses fast to work with. It rests on V8 for its speed only, and changes no value.
//
// Express swaps the prototypes of a request and its response, after which V8 gives each a hidden class of its
// own: every property that is read misses its inline cache, and every one that is added copies the class.
// Deleting a property turns them into hash tables, which all share one.
import { subscribe } from 'node:diagnostics_channel';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { processWide } from '../common/process-wide';
import { OWN_SUBSCRIBER } from '../observe/events';

interface ExpressApp {
  handle?: unknown;
  request?: { app?: unknown };
  response?: object;
}

/** The prototype with which a response has been made a hash table. */
const SHARED_WITH = processWide('shared shape', () => Symbol('shape'));

function rehash<T extends object>(target: T, name: keyof T): void {
  const value = target[name];
  delete target[name];
  target[name] = value;
}

export function shareShapes(req: IncomingMessage, res: ServerResponse): void {
  const prototype = Object.getPrototypeOf(res) as object;
  const marked = res as unknown as Record<symbol, unknown>;
  if (marked[SHARED_WITH] === prototype || !Object.hasOwn(prototype, 'app')) return;
  rehash(res, 'sendDate');
  rehash(req, 'complete');
  marked[SHARED_WITH] = prototype;
}

/** If `app` is an Express app, makes its swap for it, so that its router adds its properties to hash tables too. */
export function prepareShapes(app: unknown, req: IncomingMessage, res: ServerResponse): void {
  const { handle, request, response } = app as ExpressApp;
  if (typeof handle !== 'function' || request?.app !== app || !response) return;
  Object.setPrototypeOf(req, request as object);
  Object.setPrototypeOf(res, response);
  shareShapes(req, res);
}

function onRequest(message: unknown): void {
  const { server, request, response } = message as {
    server: Server;
    request: IncomingMessage;
    response: ServerResponse;
  };
  // Only where the request can go nowhere but to the app.
  if (
    server.listenerCount('request') !== 1 ||
    server.listenerCount('checkContinue') + server.listenerCount('checkExpectation') > 0
  )
    return;
  prepareShapes(server.listeners('request')[0], request, response);
}

/** From now on, prepares each request of a server whose one listener is an Express app. */
export function prepareShapesEarly(): void {
  processWide('shape watcher', () => {
    subscribe('http.server.request.start', Object.assign(onRequest, { [OWN_SUBSCRIBER]: true }));
    return onRequest;
  });
}
