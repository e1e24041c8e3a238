// The points at which the cache watches a response. `on-headers` would not do: it cannot hold a head back, and it runs
// ahead of the middleware outside of it, so it never sees the final headers.
import type { IncomingMessage, OutgoingHttpHeader, ServerResponse } from 'node:http';

type Method = (this: ServerResponse, ...args: unknown[]) => unknown;

/** The methods that get patched, without their overloads. */
interface Patchable {
  writeHead: Method;
  write: Method;
  end: Method;
  flushHeaders: Method;
  /** Node's last step before a head is turned into bytes. */
  _storeHeader?: Method;
}

export const patchable = (res: ServerResponse): Patchable => res as unknown as Patchable;

/** The response's header names as they were spelt. */
export const rawHeaderNames = (res: ServerResponse): string[] =>
  (res as unknown as { getRawHeaderNames(): string[] }).getRawHeaderNames();

/** Moves headers that were passed to `writeHead` (an object, a flat list or pairs) to where we can see them. */
function absorbHeaders(res: ServerResponse, headers: unknown): void {
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers ?? {}))
      res.setHeader(name, value as OutgoingHttpHeader);
    return;
  }
  const flat = (Array.isArray(headers[0]) ? headers.flat() : headers) as string[];
  for (let i = 0; i < flat.length; i += 2) res.removeHeader(flat[i] as string);
  for (let i = 0; i < flat.length; i += 2) res.appendHeader(flat[i] as string, flat[i + 1] as string);
}

function absorbHead(res: ServerResponse, [status, second, third]: unknown[]): void {
  res.statusCode = status as number;
  if (typeof second === 'string') res.statusMessage = second;
  absorbHeaders(res, typeof second === 'string' ? third : (third ?? second));
}

/** Calls `listener` once, as the head passes this point on its way out. It may change the head. */
export function beforeHead(res: ServerResponse, listener: () => void): void {
  const { writeHead } = patchable(res);
  let fired = false;
  patchable(res).writeHead = (...args) => {
    if (fired || res.headersSent) return writeHead.apply(res, args);
    absorbHead(res, args);
    fired = true;
    listener();
    return writeHead.call(res, res.statusCode);
  };
}

export const hasFinalHead = (res: ServerResponse): boolean =>
  typeof patchable(res)._storeHeader === 'function';

/** Calls `listener` when every middleware has had its turn at the head. It may still change the headers. */
export function onFinalHead(res: ServerResponse, listener: () => void): void {
  const storeHeader = patchable(res)._storeHeader as Method;
  patchable(res)._storeHeader = (statusLine, headers) => {
    // Node passes the response's own headers if it has any, and else those that `writeHead` was given.
    const areOwn = res.getHeaderNames().length > 0;
    if (!areOwn) absorbHeaders(res, headers);
    listener();
    const all = areOwn ? headers : rawHeaderNames(res).map((name) => [name, res.getHeader(name)]);
    return storeHeader.call(res, statusLine, all);
  };
}

/** Whether `addTrailers` has been called. */
export const hasTrailers = (res: ServerResponse): boolean => Boolean((res as { _trailer?: string })._trailer);

/** If Node knows a body's length before it writes Content-Disposition, it garbles a Latin-1 file name there. */
export function protectFileName(res: ServerResponse): void {
  if (res.hasHeader('content-disposition') && res.hasHeader('content-length'))
    (res as { _contentLength?: unknown })._contentLength = null;
}

/** Whether the client has left. If so, the response's `close` event may be past. */
export const isClosed = (req: IncomingMessage, res: ServerResponse): boolean =>
  res.destroyed || req.socket.destroyed;

/** Calls `listener` once, when the response has been sent or its client has left. */
export function onClose(req: IncomingMessage, res: ServerResponse, listener: () => void): void {
  if (res.socket !== null) return void res.once('close', listener);
  // A pipelined response that waits for the socket does not hear of its end.
  const { socket } = req;
  const closed = (): void => {
    res.off('close', closed);
    socket.off('close', closed).setMaxListeners(socket.getMaxListeners() - 1);
    listener();
  };
  socket.setMaxListeners(socket.getMaxListeners() + 1).on('close', closed);
  res.on('close', closed);
}

/** Where a response is sent: the response itself, or the part of its chain that lies outside a tap. */
export interface Outlet {
  end(body?: Buffer): unknown;
}

export type Chunk = string | Uint8Array | undefined;

/** Watches what the app sends. A chunk is seen before the head that it sets off. */
export interface TapListener {
  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void;
  /** Everything inside this point has had its turn at the head, and nothing outside has. */
  head(): void;
  /** A chunk has been passed on. */
  sent(last: boolean): void;
}

/** The chunk and its encoding among the arguments of `write` or `end`. */
export function chunkIn([chunk, encoding]: unknown[]): [Chunk, BufferEncoding | undefined] {
  const isData = typeof chunk === 'string' || ArrayBuffer.isView(chunk);
  return [
    isData ? (chunk as Chunk) : undefined,
    typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined,
  ];
}

const callBack = (args: unknown[]): void => {
  const callback = args.at(-1);
  if (typeof callback === 'function') process.nextTick(callback);
};

/** A point in a response's chain of middleware, from which the app's output can be watched or replaced. */
export class Tap implements Outlet {
  /** `headOnly` drops the app's body; `muted` drops its head as well. */
  mode: 'open' | 'headOnly' | 'muted' = 'open';
  readonly #res: ServerResponse;
  readonly #listener: TapListener;
  readonly #outer: Pick<Patchable, 'writeHead' | 'write' | 'end'>;
  readonly #writeHead: Method;
  #head: 'pending' | 'held' | 'rehearsing' | 'seen' = 'pending';
  readonly #holdsHead: boolean;
  #passing = false;
  #ended = false;

  /** With `holdsHead`, the app's `writeHead` waits for its first chunk, before which Node sends nothing either. */
  constructor(res: ServerResponse, listener: TapListener, { holdsHead = false } = {}) {
    const target = patchable(res);
    this.#res = res;
    this.#listener = listener;
    this.#outer = { writeHead: target.writeHead, write: target.write, end: target.end };
    target.writeHead = this.#writeHead = (...args) => this.#onWriteHead(args);
    target.write = (...args) => this.#onChunk(args, false);
    target.end = (...args) => this.#onChunk(args, true);
    this.#holdsHead = holdsHead;
    if (!holdsHead) return;
    const { flushHeaders } = target;
    target.flushHeaders = () => {
      this.#openHead();
      return this.mode === 'muted' ? undefined : flushHeaders.call(res);
    };
  }

  /** Ends the response in the app's place. The app and inner middleware are muted from here on. */
  end(body?: Buffer): void {
    this.mode = 'muted';
    patchable(this.#res).writeHead = this.#writeHead;
    this.#pass(this.#outer.end, body ? [body] : []);
  }

  /** Outer middleware may call back into the response, and must not be taken for the app. */
  #pass(method: Method, args: unknown[]): unknown {
    const was = this.#passing;
    this.#passing = true;
    try {
      return method.apply(this.#res, args);
    } finally {
      this.#passing = was;
    }
  }

  #onWriteHead(args: unknown[]): unknown {
    const res = this.#res;
    if (this.#head === 'seen' || res.headersSent) {
      return this.mode === 'muted' && res.headersSent ? res : this.#outer.writeHead.apply(res, args);
    }
    absorbHead(res, args);
    const rehearsal = this.#head === 'rehearsing';
    if (this.#holdsHead && !rehearsal) {
      this.#head = 'held';
      return res;
    }
    this.#head = 'seen';
    this.#listener.head();
    return rehearsal || this.mode === 'muted' ? res : this.#outer.writeHead.call(res, res.statusCode);
  }

  /**
   * Lets inner middleware finish the head without sending it. Outer middleware may change the headers
   * along with the body before it sends them, and Node adds Content-Length only to a head that waited.
   */
  #openHead(): void {
    if (this.#head === 'seen') return;
    const innerAreDone = this.#head === 'held';
    this.#head = 'rehearsing';
    if (innerAreDone) this.#onWriteHead([this.#res.statusCode]);
    else this.#res.writeHead(this.#res.statusCode);
    // Inner middleware may be holding the head back.
    if (this.#head === 'rehearsing') this.#head = 'pending';
    else patchable(this.#res).writeHead = this.#writeHead;
  }

  #onChunk(args: unknown[], last: boolean): unknown {
    const res = this.#res;
    const method = last ? this.#outer.end : this.#outer.write;
    const [chunk, encoding] = chunkIn(args);
    const isValid = chunk !== undefined || (last && (!args[0] || typeof args[0] === 'function'));
    if (this.#passing || (this.mode !== 'muted' && (this.#ended || !isValid))) return method.apply(res, args);

    if (this.mode !== 'muted') {
      this.#listener.data(chunk, encoding, last);
      this.#openHead();
      this.#ended = last;
    }
    if (this.mode === 'open') {
      const result = this.#pass(method, args);
      this.#listener.sent(last);
      return result;
    }
    if (this.mode === 'headOnly') {
      if (!res.headersSent) this.#pass(this.#outer.writeHead, [res.statusCode]);
      if (last) this.#pass(method, []);
      this.#listener.sent(last);
    }
    callBack(args);
    return last ? res : true;
  }
}

/** Shows `listener` each chunk as it passes this point. */
export function watchBody(res: ServerResponse, listener: TapListener['data']): void {
  const target = patchable(res);
  for (const name of ['write', 'end'] as const) {
    const method = target[name];
    target[name] = (...args) => {
      listener(...chunkIn(args), name === 'end');
      return method.apply(res, args);
    };
  }
}
