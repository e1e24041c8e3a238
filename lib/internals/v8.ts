// Keeps requests and responses fast to work with, and out of old space. It rests on V8 for its speed only, and
// changes no value.
//
// Express swaps the prototypes of a request and its response, after which V8 gives each a hidden class of its
// own: every property that is read misses its inline cache, and every one that is added copies the class.
// Deleting a property turns them into hash tables, which all share one.
import { EventEmitter } from 'node:events';
import { IncomingMessage, ServerResponse, type Server } from 'node:http';
import { processWide, remembered } from '../common/state';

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

/** Whether a chain of prototypes leads to Node's own, and replaces none of its members on the way. */
function onlyAdds(prototype: object | null, nodes: object): boolean {
  if (prototype === nodes || prototype === null) return prototype === nodes;
  const replaces = Object.getOwnPropertyNames(prototype).some((name) => name in nodes);
  return !replaces && onlyAdds(Object.getPrototypeOf(prototype) as object | null, nodes);
}

/** Express does a little before its swap, and an app that has replaced one of Node's methods would notice. */
const isPlainApp = remembered((app) => {
  const { handle, request, response } = app as ExpressApp;
  if (typeof handle !== 'function' || request?.app !== app || Object.hasOwn(request, 'query')) return false;
  return onlyAdds(request, IncomingMessage.prototype) && onlyAdds(response ?? null, ServerResponse.prototype);
});

/** If `app` is an Express app, makes its swap for it, so that its router adds its properties to hash tables too. */
export function prepareShapes(app: object, req: IncomingMessage, res: ServerResponse): void {
  if (!isPlainApp(app) || Object.getPrototypeOf(res) !== ServerResponse.prototype) return;
  if (Object.getPrototypeOf(req) !== IncomingMessage.prototype) return;
  const { request, response } = app as ExpressApp;
  Object.setPrototypeOf(req, request as object);
  Object.setPrototypeOf(res, response as object);
  shareShapes(req, res);
}

/** Prepares a request that Node has just parsed, if its server's one listener is an Express app. */
export function prepareShapesEarly(server: Server, req: IncomingMessage, res: ServerResponse): void {
  // Only where the request goes to the app and nowhere else. Node answers some by itself, with 400, 417 or 503.
  const { host, expect } = req.headers;
  if (host === undefined || expect !== undefined || server.maxRequestsPerSocket) return;
  if (server.emit !== EventEmitter.prototype.emit || server.listenerCount('request') !== 1) return;
  prepareShapes(server.listeners('request')[0] as object, req, res);
}

/**
 * Returns its argument. V8 allocates a function that is assigned straight to a property in old space, where it keeps
 * the whole request alive until a full collection. V8 then learns to put every request there, which halves the speed.
 */
export const shortLived = <F>(closure: F): F => closure;

/**
 * Returns a copy of an object literal. V8 allocates a literal in old space once its objects tend to last, as pages do
 * while the cache fills. In a flood, dropped pages would then pile up there. A copy always starts in young space.
 */
export const youngCopy = <T extends object>(literal: T): T => ({ ...literal });
