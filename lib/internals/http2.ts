// Where the requests and responses of `node:http2`'s compatibility API differ from those of HTTP/1.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import { shortLived } from './v8';

/** Absent on HTTP/1. */
export function streamOf(message: IncomingMessage | ServerResponse): ServerHttp2Stream | undefined {
  const { stream } = message as { stream?: ServerHttp2Stream };
  return typeof stream?.respond === 'function' ? stream : undefined;
}

export const isHttp2 = (message: IncomingMessage | ServerResponse): boolean =>
  streamOf(message) !== undefined;

/** The connection of an HTTP/2 request. A stream that has been destroyed has none. */
export const sessionOf = (req: IncomingMessage): object | undefined => streamOf(req)?.session;

/** An HTTP/2 request can have a body that none of its headers announces. */
export const hasDataFrames = (req: IncomingMessage): boolean =>
  req.httpVersionMajor === 2 && streamOf(req)?.endAfterHeaders === false;

/** HTTP/2 has no status message, and Node prints a warning when one is so much as read. */
export function silenceStatusMessage(res: ServerResponse): void {
  if (isHttp2(res))
    Object.defineProperty(res, 'statusMessage', { get: () => '', set: () => undefined, configurable: true });
}

/** Ends a response with a body of our own, through `call`. */
export function endWith(
  res: ServerResponse,
  body: Buffer | undefined,
  call: (name: 'write' | 'end', args: unknown[]) => unknown,
): void {
  // HTTP/2's `end` gives its chunk to `res.write`, where inner middleware would take it for the app's.
  const writesFirst = body && isHttp2(res);
  if (writesFirst) call('write', [body]);
  call('end', body && !writesFirst ? [body] : []);
}

/** Closes a response whose body is incomplete. With no error, HTTP/2 would tell the client that all went well. */
export function cutShort(res: ServerResponse): void {
  res.destroy(isHttp2(res) ? new Error('The response is incomplete') : undefined);
}

/** Calls `listener` just before the head is handed to the stream. */
export function beforeRespond(res: ServerResponse, listener: () => void): void {
  const stream = streamOf(res) as ServerHttp2Stream;
  const respond = stream.respond.bind(stream);
  silenceStatusMessage(res);
  // Node passes the response's own headers, so what the listener changes is sent.
  stream.respond = shortLived((...args) => {
    if (!stream.headersSent) listener();
    respond(...args);
  });
  // Leaves the same trace of a trailer as HTTP/1 does.
  const target = res as unknown as { setTrailer(name: string, value: unknown): void };
  const setTrailer = target.setTrailer.bind(target);
  target.setTrailer = shortLived((name, value) => {
    Object.assign(res, { _trailer: name });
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
