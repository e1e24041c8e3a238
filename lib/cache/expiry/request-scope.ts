// Starts a request's scope when Node has parsed it. Middleware ahead of the cache, such as `app.param`, may
// load the page's data, so tags and expiries have to count from there, and not from the look-up.
import { subscribe } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { processWide } from '../../common/process-wide';
import { serverOf } from '../../internals/hooks';
import { prepareShapesEarly } from '../../internals/v8';
import { OWN_SUBSCRIBER } from '../../observe/events';
import { currentTick } from './expiry-clock';
import { isFollowing, TagScope } from './tag-scope';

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
