// Runs the events of a request's body in that request's scope. From Node 24 on they come in no async context, so the
// response to an upload would not wait for the expiry of what `req.on('end')` has written.
import { subscribe } from 'node:diagnostics_channel';
import type { IncomingMessage } from 'node:http';
import { ownScope } from '../cache/expiry/tag-scope';
import { processWide } from '../common/state';
import { OWN_SUBSCRIBER } from '../observe/events';
import type { Method } from './watcher';

function onRequest(message: unknown): void {
  const { request } = message as { request: IncomingMessage };
  if (request.method === 'GET' || request.method === 'HEAD') return;
  const scope = ownScope();
  if (!scope) return;
  const emit = request.emit.bind(request) as Method<void>;
  const value = (...args: unknown[]): unknown => scope.run(() => emit(...args));
  Object.defineProperty(request, 'emit', { value, writable: true, configurable: true });
}

/** Call this after `followRequests`, whose subscriber enters the scope. */
export function followBodies(): void {
  processWide('body watcher', () => {
    subscribe('http.server.request.start', Object.assign(onRequest, { [OWN_SUBSCRIBER]: true }));
    return onRequest;
  });
}
