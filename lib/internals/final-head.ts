// Finds the point at which a response's head is final but can still be changed. Each kind of server has its own.
import { ServerResponse } from 'node:http';
import { noop } from '../common/async';
import { absorbHeaders, patch, patchable, rawHeaderNames } from './hooks';
import { beforeRespond, isHttp2 } from './http2';

type Hook = (res: ServerResponse, listener: () => void) => void;

/** Node's HTTP/1 turns the head into bytes in `_storeHeader`. */
function beforeStoreHeader(res: ServerResponse, listener: () => void): void {
  patch(res, '_storeHeader', ([statusLine, headers], storeHeader) => {
    // Node passes the response's own headers if it has any, and else those that `writeHead` was given.
    const areOwn = res.getHeaderNames().length > 0;
    if (!areOwn) absorbHeaders(res, headers);
    listener();
    const all = areOwn ? headers : rawHeaderNames(res).map((name) => [name, res.getHeader(name)]);
    return storeHeader.call(res, statusLine, all);
  });
}

/** Bun's `writeHead` only locks the headers, by setting `_header`. It reads them when the body starts. */
function beforeHeaderLock(res: ServerResponse, listener: () => void): void {
  const set = (value: unknown): void => {
    if (!value) return;
    Object.defineProperty(res, '_header', { value: null, writable: true, configurable: true });
    listener();
    Object.assign(res, { _header: value });
  };
  Object.defineProperty(res, '_header', { get: () => null, set, configurable: true });
  // Bun skips a `writeHead` that nobody has replaced.
  patch(res, 'writeHead', (args, writeHead) => writeHead.apply(res, args));
}

/**
 * Tries a hook on a stand-in for the response. That a method exists proves nothing: Bun has `_storeHeader`,
 * and calls it for a response that is made by hand, but not for one from its server.
 */
function fires(hook: Hook, res: ServerResponse): boolean {
  const standIn = Object.create(res, {
    _header: { value: null, writable: true, configurable: true },
    _storeHeader: { value: noop, writable: true },
  }) as ServerResponse;
  let fired = false;
  try {
    hook(standIn, () => (fired = !standIn.headersSent));
    ServerResponse.prototype.writeHead.call(standIn, 200);
    return fired;
  } catch {
    return false;
  }
}

/** By the class of the socket, which tells one kind of server from another. */
const hooksByHost = new WeakMap<object, Hook | null>();

function hookFor(res: ServerResponse): Hook | null {
  // A mock has neither a stream nor this method.
  if (typeof patchable(res)._storeHeader !== 'function') return isHttp2(res) ? beforeRespond : null;
  const host = Object.getPrototypeOf(res.req?.socket ?? res) as object;
  let hook = hooksByHost.get(host);
  if (hook === undefined) {
    hook = [beforeStoreHeader, beforeHeaderLock].find((candidate) => fires(candidate, res)) ?? null;
    if (!res.headersSent) hooksByHost.set(host, hook);
  }
  return hook;
}

export const hasFinalHead = (res: ServerResponse): boolean => hookFor(res) !== null;

/** Whether the response is one of Node's own HTTP/1 responses, whose head can be written as ready bytes. */
export const takesReadyHead = (res: ServerResponse): boolean => hookFor(res) === beforeStoreHeader;

/** Calls `listener` when every middleware has had its turn at the head. It may still change the headers. */
export function onFinalHead(res: ServerResponse, listener: () => void): void {
  hookFor(res)?.(res, listener);
}

/** The hook that is on a response's final head, if there is one. Every release of this package puts its own there. */
export const finalHeadHook = (res: ServerResponse): unknown =>
  Object.hasOwn(res, '_storeHeader') ? patchable(res)._storeHeader : undefined;
