// A request's scope: starting it, holding its response back for an expiry, and hiding queries from it.
// It starts when Node has parsed the request. Middleware ahead of the cache, such as `app.param`, may load the page's
// data, so tags and expiries have to count from there, and not from the look-up.
import { subscribe } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { types } from 'node:util';
import { checkFunction, isThenable } from '../../common/errors';
import { getOrInsert, processWide } from '../../common/state';
import { gateOutput } from '../../internals/held-output';
import { serverOf } from '../../internals/hooks';
import { prepareShapesEarly } from '../../internals/v8';
import { OWN_SUBSCRIBER } from '../../observe/events';
import { currentTick } from './expiry-clock';
import { isFollowing, ownScope, startFollowing, TagScope } from './tag-scope';

/** Until tags are in use, only the starting tick is kept, which saves allocating a scope for each request. */
type Start = TagScope | number;

const START = processWide('request start', () => Symbol('cachepage start'));
/** The servers whose requests have reached the cache. */
const servers = processWide('caching servers', () => new WeakSet<EventEmitter>());
/** A property is faster, but the responses of the other servers are not ours to change. */
const otherStarts = processWide('request starts', () => new WeakMap<object, Start>());

type Started = Record<symbol, Start | undefined>;

function begin(res: ServerResponse): Start {
  if (!isFollowing()) return currentTick();
  const scope = new TagScope();
  scope.output = new WeakRef(res);
  scope.enter();
  return scope;
}

function onRequest(message: unknown): void {
  const { server, response } = message as { server: Server; response: ServerResponse & Started };
  if (!servers.has(server)) return void otherStarts.set(response, begin(response));
  response[START] = begin(response);
  prepareShapesEarly(server, response.req, response);
}

export function watchRequests(): void {
  processWide('request watcher', () => {
    subscribe('http.server.request.start', Object.assign(onRequest, { [OWN_SUBSCRIBER]: true }));
    return onRequest;
  });
}

/** Node 20 announces no HTTP/2 request on a channel, so such a server is watched from the first one that we see. */
function watchServer(server: EventEmitter, req: IncomingMessage): void {
  servers.add(server);
  if (req.httpVersionMajor !== 2) return;
  server.prependListener('request', (request: IncomingMessage, response: ServerResponse) => {
    if (request.httpVersionMajor === 2) onRequest({ server, response });
  });
}

/** The scope of a response. One that came through none of Node's servers starts now. */
export function scopeOf(res: ServerResponse): TagScope {
  let start = (res as ServerResponse & Started)[START];
  const server = start === undefined && res.req?.socket && serverOf(res.req);
  if (server && !servers.has(server)) watchServer(server, res.req);
  // An HTTP/2 request that started before its server was watched may be older than any expiry.
  start ??= otherStarts.get(res) ?? (server && res.req.httpVersionMajor === 2 ? 0 : undefined);
  if (typeof start === 'object') return start;
  const scope = start === undefined ? new TagScope() : new TagScope(start, false);
  scope.output = new WeakRef(res);
  return scope;
}

/** The expiries that each response has to wait for. */
const awaited = processWide('awaited expiries', () => new WeakMap<object, Set<Promise<unknown>>>());

/** The responses that are being held back. While there is one, no expiry waits to be merged with later ones. */
export const heldResponses = processWide('held responses', () => ({
  count: 0,
  listeners: new Set<() => void>(),
}));

async function hold(work: Set<Promise<unknown>>): Promise<void> {
  heldResponses.count++;
  for (const listener of heldResponses.listeners) listener();
  await Promise.allSettled(work);
  heldResponses.count--;
}

/** Resolves when the expiries that this response has to wait for have settled. Absent if there are none. */
export function expiriesOf(res: ServerResponse): Promise<void> | undefined {
  const work = awaited.get(res);
  return work?.size ? hold(work) : undefined;
}

/** Apart from `holdResponse`, so that an expiry's callbacks do not keep the response alive. */
const gate = (res: ServerResponse): void => gateOutput(res, () => expiriesOf(res));

/** Holds the response of the scope's request back until `expiry` has settled. */
export function holdResponse(scope: TagScope, expiry: Promise<unknown>): void {
  const res = scope.root.output?.deref() as ServerResponse | undefined;
  if (typeof res?.end !== 'function' || res.destroyed) return;
  if (!awaited.has(res)) gate(res);
  const work = getOrInsert(awaited, res, () => new Set()).add(expiry);
  const done = (): boolean => work.delete(expiry);
  expiry.then(done, done);
}

/** Call this when a watch starts. What is being rendered by then has made queries that nobody saw. */
export function followRequests(): void {
  watchRequests();
  startFollowing().refuse('unknown-tables');
}

function hidden<T>(hides: TagScope['hides'], work: () => T): T {
  const parent = ownScope();
  if (!parent) return work();
  return Object.assign(new TagScope(), { parent, hides }).run(work);
}

/**
 * Runs `work` and returns its result. What it reads does not count for the page or value around it, which may
 * therefore show old data until its timeout. Its writes count as usual.
 */
export function untracked<T>(work: () => T): T {
  checkFunction(work, 'untracked: its argument');
  return hidden('reads', () => {
    const result = work();
    // The query builders of Knex, Drizzle and Mongoose make their query only when they are awaited.
    return isLazy(result)
      ? (new Promise((resolve, reject) => void result.then(resolve, reject)) as T)
      : result;
  });
}

const isLazy = (value: unknown): value is PromiseLike<unknown> =>
  isThenable(value) && !types.isPromise(value);

/** For a hole, which runs for each visitor: neither its reads nor its writes are the page's. */
export const apartFromPage = <T>(work: () => T): T => hidden('all', work);
