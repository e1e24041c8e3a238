// The points at which the cache watches a response. `on-headers` would not do: it cannot hold a head back, and it runs
// ahead of the middleware outside of it, so it never sees the final headers.
import type { EventEmitter } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeader, ServerResponse } from 'node:http';
import { isHttp2, streamOf } from './http2';
import { shortLived } from './v8';

export type Method = (this: ServerResponse, ...args: unknown[]) => unknown;

/** The methods that get patched. `compression` adds `flush`, and `_storeHeader` is where Node turns a head into bytes. */
export type MethodName = 'writeHead' | 'write' | 'end' | 'flushHeaders' | 'flush' | '_storeHeader';

/** The response's methods, without their overloads. */
export const patchable = (res: object): Record<MethodName, Method> => res as Record<MethodName, Method>;

/** Replaces a method of the response. The replacement is given the call's arguments, and the method as it was. */
export function patch(
  res: ServerResponse,
  name: MethodName,
  replacement: (args: unknown[], outer: Method) => unknown,
): void {
  const outer = patchable(res)[name];
  patchable(res)[name] = shortLived((...args) => replacement(args, outer));
}

/** The response's header names as they were spelt. HTTP/2 has only lower case. */
export const rawHeaderNames = (res: ServerResponse): string[] =>
  (res as { getRawHeaderNames?(): string[] }).getRawHeaderNames?.() ?? res.getHeaderNames();

/** A header's values as Node wrote them, one for each line. A server with `uniqueHeaders` joins them. */
export function writtenValues(res: ServerResponse, spelling: string): (string | number)[] {
  const values = [res.getHeader(spelling) ?? []].flat();
  const joined = values.join('; ');
  return (res as { _header?: string })._header?.includes(`\r\n${spelling}: ${joined}\r\n`)
    ? [joined]
    : values;
}

/** Moves headers that were passed to `writeHead` (an object, a flat list or pairs) to where we can see them. */
export function absorbHeaders(res: ServerResponse, headers: unknown): void {
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers ?? {}))
      res.setHeader(name, value as OutgoingHttpHeader);
    return;
  }
  const flat = (Array.isArray(headers[0]) ? headers.flat() : headers) as string[];
  for (let i = 0; i < flat.length; i += 2) res.removeHeader(flat[i] as string);
  for (let i = 0; i < flat.length; i += 2) res.appendHeader(flat[i] as string, flat[i + 1] as string);
}

export function absorbHead(res: ServerResponse, [status, second, third]: unknown[]): void {
  res.statusCode = status as number;
  if (typeof second === 'string') res.statusMessage = second;
  absorbHeaders(res, typeof second === 'string' ? third : (third ?? second));
}

/** Calls `listener` once, as the head passes this point on its way out. It may change the head. */
export function beforeHead(res: ServerResponse, listener: () => void): void {
  let fired = false;
  patch(res, 'writeHead', (args, writeHead) => {
    if (fired || res.headersSent) return writeHead.apply(res, args);
    absorbHead(res, args);
    fired = true;
    listener();
    return writeHead.call(res, res.statusCode);
  });
  if ('_storeHeader' in res || isHttp2(res)) return;
  // A mock, such as that of node-mocks-http, ends without calling `writeHead`, and takes headers at any time.
  patch(res, 'end', (args, end) => {
    if (!fired) listener();
    fired = true;
    return end.apply(res, args);
  });
}

/** Whether `addTrailers` has been called. */
export const hasTrailers = (res: ServerResponse): boolean => Boolean((res as { _trailer?: string })._trailer);

/** If Node knows a body's length before it writes Content-Disposition, it garbles a Latin-1 file name there. */
export function protectFileName(res: ServerResponse): void {
  if (res.hasHeader('content-disposition') && res.hasHeader('content-length'))
    (res as { _contentLength?: unknown })._contentLength = null;
}

/** Whether the client has left. If so, `close` may be past, or for an HTTP/2 stream that was reset, still to come. */
export const isClosed = (req: IncomingMessage, res: ServerResponse): boolean =>
  res.destroyed || req.socket.destroyed || streamOf(res)?.aborted === true;

/** Calls `listener` once, when the response has been sent or its client has left. */
export function onClose(req: IncomingMessage, res: ServerResponse, listener: () => void): void {
  const stream = streamOf(res);
  if (!stream && res.socket !== null) return void res.once('close', listener);
  // A pipelined response that waits for the socket does not hear of its end. A stream's reset must be heard
  // before the app's listeners run, which may end a partial page.
  const [source, event]: [EventEmitter, string] = stream ? [stream, 'aborted'] : [req.socket, 'close'];
  const closed = (): void => {
    res.off('close', closed);
    source.off(event, closed).setMaxListeners(source.getMaxListeners() - 1);
    listener();
  };
  source.setMaxListeners(source.getMaxListeners() + 1).prependListener(event, closed);
  res.on('close', closed);
}

export type Chunk = string | Uint8Array | undefined;

/** The chunk and its encoding among the arguments of `write` or `end`. */
export function chunkIn([chunk, encoding]: unknown[]): [Chunk, BufferEncoding | undefined] {
  const isData = typeof chunk === 'string' || ArrayBuffer.isView(chunk);
  return [
    isData ? (chunk as Chunk) : undefined,
    typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined,
  ];
}

/** The server that a request came through. Adapters for serverless hosts have none. */
export const serverOf = (req: IncomingMessage): EventEmitter | undefined =>
  (req.socket as { server?: EventEmitter | null }).server ?? undefined;
