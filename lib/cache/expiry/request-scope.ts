// Starts a request's scope when Node has parsed it. Middleware ahead of the cache, such as `app.param`, may
// load the page's data, so tags and expiries have to count from there, and not from the look-up.
import { subscribe } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { currentTick } from './expiry-clock';
import { isFollowing, TagScope } from './tag-scope';
import { processWide } from '../../common/process-wide';
import { OWN_SUBSCRIBER } from '../../observe/events';

const START = processWide('request start', () => Symbol('cachepage start'));

/** Until tags are in use, only the starting tick is kept, which saves allocating a scope for each request. */
type Started = ServerResponse & Record<symbol, TagScope | number | undefined>;

function onRequest(message: unknown): void {
  const { response } = message as { response: Started };
  if (!isFollowing()) {
    response[START] = currentTick();
    return;
  }
  const scope = (response[START] = new TagScope());
  scope.output = response;
  scope.enter();
}

export function watchRequests(): void {
  processWide('request watcher', () => {
    subscribe('http.server.request.start', Object.assign(onRequest, { [OWN_SUBSCRIBER]: true }));
    return onRequest;
  });
}

const http2Servers = processWide('watched HTTP/2 servers', () => new WeakSet<EventEmitter>());

const onStream = (stream: Record<symbol, number>): void => void (stream[START] = currentTick());

/**
 * Node 20 announces no HTTP/2 request on a channel, so a server is watched from the first one that we see. Requests
 * that it had started by then may be older than any expiry.
 */
function http2Start(res: ServerResponse): number | undefined {
  const { stream } = res as { stream?: Record<symbol, number | undefined> };
  if (res.req?.httpVersionMajor !== 2 || !stream) return undefined;
  const server = (res.req.socket as { server?: EventEmitter } | undefined)?.server;
  if (!server) return undefined;
  if (!http2Servers.has(server)) http2Servers.add(server.prependListener('stream', onStream));
  return stream[START] ?? 0;
}

/** The scope of a response. One that came through none of Node's servers starts now. */
export function scopeOf(res: ServerResponse): TagScope {
  const start = (res as Started)[START];
  if (typeof start === 'object') return start;
  const scope = start === undefined ? new TagScope(http2Start(res)) : new TagScope(start, false);
  scope.output = res;
  return scope;
}
