// Where the requests and responses of `node:http2`'s compatibility API differ from those of HTTP/1.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import { shortLived } from './short-lived';

type WithStream = { stream?: Partial<ServerHttp2Stream> };

interface Http2Response {
  stream: ServerHttp2Stream;
  setTrailer(name: string, value: unknown): void;
  _trailer?: string;
}

export const isHttp2 = (message: IncomingMessage | ServerResponse): boolean =>
  typeof (message as WithStream).stream?.respond === 'function';

/** The connection of an HTTP/2 request. A stream that has been destroyed has none. */
export const sessionOf = (req: IncomingMessage): object | undefined => (req as WithStream).stream?.session;

/** An HTTP/2 request can have a body that none of its headers announces. */
export const hasDataFrames = (req: IncomingMessage): boolean =>
  req.httpVersionMajor === 2 && (req as WithStream).stream?.endAfterHeaders === false;

/** A stream that either side has reset is destroyed only later. Until then it takes writes, and drops them. */
export const isReset = (res: ServerResponse): boolean => (res as WithStream).stream?.aborted === true;

/** Calls `listener` once. On a reset, it runs before the app's listeners, which may end a partial page. */
export function onStreamEnd(res: ServerResponse, listener: () => void): void {
  const { stream } = res as unknown as Http2Response;
  const ended = (): void => {
    stream.off('aborted', ended);
    res.off('close', ended);
    listener();
  };
  stream.prependListener('aborted', ended);
  res.on('close', ended);
}

/** HTTP/2 has no status message, and Node prints a warning when one is so much as read. */
export function silenceStatusMessage(res: ServerResponse): void {
  if (isHttp2(res))
    Object.defineProperty(res, 'statusMessage', { get: () => '', set: () => undefined, configurable: true });
}

/** Calls `listener` just before the head is handed to the stream. */
export function beforeRespond(res: ServerResponse, listener: () => void): void {
  const target = res as unknown as Http2Response;
  const { stream } = target;
  const respond = stream.respond.bind(stream);
  const setTrailer = target.setTrailer.bind(target);
  silenceStatusMessage(res);
  // Node passes the response's own headers, so what the listener changes is sent.
  stream.respond = shortLived((...args) => {
    if (!stream.headersSent) listener();
    respond(...args);
  });
  // Leaves the same trace of a trailer as HTTP/1 does.
  target.setTrailer = shortLived((name, value) => {
    target._trailer = name;
    setTrailer(name, value);
  });
}

/** Lets an app find on a background request, which is HTTP/1, what it would read of the visitor's HTTP/2 request. */
export function addPseudoHeaders(internal: IncomingMessage, visitors: IncomingMessage): void {
  const { authority, scheme } = visitors as unknown as Http2ServerRequest;
  const pseudo = { ':method': 'GET', ':path': internal.url, ':authority': authority, ':scheme': scheme };
  Object.assign(internal.headers, pseudo);
  Object.assign(internal, { authority, scheme });
}
