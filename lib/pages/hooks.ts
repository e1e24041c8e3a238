// The only file that patches a response. `on-headers` would not do: it cannot hold a head back, and it runs
// ahead of the middleware outside of it, so it never sees the final headers.
import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import { hasBody } from '../http/fields';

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
function chunkIn([chunk, encoding]: unknown[]): [Chunk, BufferEncoding | undefined] {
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

/** Fixes the head, as the call that is held back would have done, so that the app sees it as sent. */
function fixHead(res: ServerResponse, args: unknown[], last: boolean): void {
  if (res.headersSent) return;
  const framed = ['content-length', 'transfer-encoding', 'trailer'].some((name) => res.hasHeader(name));
  if (last && !framed && hasBody(res.statusCode)) {
    const [chunk = '', encoding] = chunkIn(args);
    res.setHeader('Content-Length', Buffer.byteLength(chunk, encoding));
  }
  res.writeHead(res.statusCode);
}

/** Asks `gate` before the first bytes and before the last, and holds the output until its promise resolves. */
export function gateOutput(res: ServerResponse, gate: () => Promise<void> | undefined): void {
  const target = patchable(res);
  let held: Promise<unknown> | undefined;
  let started = false;
  for (const name of ['write', 'end', 'flushHeaders'] as const) {
    const method = target[name];
    target[name] = (...args) => {
      const opening = !started || name === 'end' ? gate() : undefined;
      started = true;
      if (!opening && !held) return method.apply(res, args);
      fixHead(res, args, name === 'end');
      const turn = Promise.all([held, opening])
        .then(() => {
          if (held === turn) held = undefined;
          // The writer was told to wait, so it has to be told to go on.
          if (method.apply(res, args) === true && !held) res.emit('drain');
        })
        .catch((error: Error) => res.destroy(error));
      held = turn;
      return name === 'end' ? res : false;
    };
  }
}
