// Starts a request's scope when Node has parsed it. Middleware ahead of the cache, such as `app.param`, may
// load the page's data, so tags and expiries have to count from there, and not from the look-up.
import { subscribe } from 'node:diagnostics_channel';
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

/** The scope of a response. One that did not come through Node's HTTP/1 server starts now. */
export function scopeOf(res: ServerResponse): TagScope {
  const start = (res as Started)[START];
  if (typeof start === 'object') return start;
  const scope = start === undefined ? new TagScope() : new TagScope(start, false);
  scope.output = res;
  return scope;
}
