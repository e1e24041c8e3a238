// Answers a request between Node's parser and its server: one write to the socket, with no ServerResponse. The answer
// waits for the end of the event loop's turn, as writes in a row cost much less than writes that alternate with parsing.
import { AsyncResource } from 'node:async_hooks';
import { fstatSync, writeSync } from 'node:fs';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { setImmediate } from '../common/async';
import type { ReadyAnswer } from './ready-head';
import { shortLived } from './v8';

/** The most answers that wait to be written, which bounds the delay of the first. */
const MAX_BATCH = 64;
/**
 * A larger body is written at once. The kernel may not take all of it, and until it is written its connection looks
 * idle, so a graceful shutdown would cut it short.
 */
const MAX_BATCHED_BODY = 16_384;
const SCRATCH_SIZE = 65_536;
const FAST_PATH = Symbol('fast path');

interface Parser {
  incoming: IncomingMessage | null;
  maxHeaderPairs: number;
  /** Node's server takes a request here, once its head has been parsed. */
  onIncoming: (req: IncomingMessage, keepAlive: boolean) => number;
}

/** A socket, with what Node's server adds to it. */
export interface Connection extends Duplex {
  server?: Server;
  parser?: Parser | null;
  _handle?: { fd?: number } | null;
  _httpMessage?: ServerResponse | null;
  _paused?: boolean;
  _writableState?: { needDrain: boolean };
  [FAST_PATH]?: FastPath;
}

type Answerer = (req: IncomingMessage) => ReadyAnswer | undefined;

const batch: FastPath[] = [];
/** The request whose answer a slow reader has not yet taken, while it is being handed to Node. */
let unfinished: IncomingMessage | undefined;
/** Head and body are joined here, so that no page needs a second copy. */
let scratch: Buffer | undefined;
/** Whether a handle's `fd` is the operating system's. Windows has none. */
let hasDescriptors: boolean | undefined;

/** Writes the answers that are waiting. Call it before the app is given a request, which may take long. */
export function flushAnswers(): void {
  if (batch.length > 0) for (const path of batch.splice(0)) path.flush();
}

/**
 * The server's listener must ask this first. An answer that a slow reader has not yet taken gets an empty
 * response after all, so that Node holds back the timer and later requests until it has left.
 */
export function finishesAnswer(req: IncomingMessage, res: ServerResponse): boolean {
  if (req !== unfinished) return false;
  unfinished = undefined;
  Object.assign(res, { _header: 'sent', _headerSent: true }).end();
  return true;
}

type SocketMethod = (this: Connection, ...args: unknown[]) => unknown;

const flushing = (name: string): SocketMethod =>
  function (...args) {
    this[FAST_PATH]?.flush();
    return (Object.getPrototypeOf(this) as Record<string, SocketMethod>)[name]?.apply(this, args);
  };

/** Whatever else writes to a connection or closes it, such as Node's 400, has to come after its waiting answer. */
const FLUSHING = { write: flushing('write'), end: flushing('end'), destroy: flushing('destroy') };

/** Whether no other code takes this connection's requests, or has replaced the methods that write to it and close it. */
export const isUnclaimed = (socket: Connection): boolean =>
  socket.parser?.onIncoming?.name === 'bound parserOnIncoming' &&
  socket.write === Duplex.prototype.write &&
  !Object.keys(FLUSHING).some((name) => Object.hasOwn(socket, name));

function bytesWritten(this: Connection): number {
  const counted = Reflect.get(Socket.prototype, 'bytesWritten', this);
  return counted + (this[FAST_PATH]?.directBytes ?? 0);
}

/** Every earlier response has left in full, and another may follow. */
const isIdle = (socket: Connection): boolean =>
  !socket._httpMessage && !socket._paused && socket.writable && socket.writableLength === 0;

/** A request for which Node's server would do nothing but call its listener and keep the connection. */
function isUsual(req: IncomingMessage & { upgrade?: boolean }, parser: Parser): boolean {
  if (req.httpVersionMajor !== 1 || req.httpVersionMinor !== 1 || req.upgrade) return false;
  // Node hides the headers past its limit, and one of those could announce a body.
  if (parser.maxHeaderPairs > 0 && req.rawHeaders.length >= parser.maxHeaderPairs) return false;
  const { headers } = req;
  const special = headers.expect ?? headers['content-length'] ?? headers['transfer-encoding'];
  return special === undefined && headers.host !== undefined;
}

/**
 * Takes a connection's later requests, and leaves to Node each one that is unusual or that `answerTo` gives nothing
 * for. Make it during a request. When that response ends, Node starts the keep-alive timer, and each later read or
 * write restarts it, so the timeouts need no work here.
 */
export class FastPath {
  /** The bytes written that Node has not seen. */
  directBytes = 0;
  readonly #socket: Connection;
  readonly #toNode: Parser['onIncoming'];
  readonly #isAllowed: () => boolean;
  /** The last lines of a head, as Node writes them on a connection that it keeps. */
  readonly #endOfHead: string;
  #waiting: { req: IncomingMessage; answer: ReadyAnswer } | undefined;

  constructor(socket: Connection, server: Server, answerTo: Answerer, isAlone: (server: Server) => boolean) {
    const parser = socket.parser as Parser;
    const { keepAliveTimeout } = server;
    const hint = keepAliveTimeout ? `Keep-Alive: timeout=${Math.floor(keepAliveTimeout / 1000)}\r\n` : '';
    this.#socket = socket;
    this.#toNode = parser.onIncoming;
    this.#isAllowed = shortLived(() => isAlone(server) && socket.write === FLUSHING.write);
    this.#endOfHead = `Connection: keep-alive\r\n${hint}\r\n`;
    Object.assign(socket, FLUSHING)[FAST_PATH] = this;
    let isRetimed = false;
    parser.onIncoming = shortLived((req, keepAlive) => {
      this.flush();
      isRetimed ||= server.keepAliveTimeout !== keepAliveTimeout;
      const mayAnswer = keepAlive && !isRetimed && !server.maxRequestsPerSocket && isIdle(socket);
      const answer = mayAnswer && isUsual(req, parser) && this.#isAllowed() && answerTo(req);
      if (!answer) return this.#toNode(req, keepAlive);
      if (batch.length >= MAX_BATCH) flushAnswers();
      this.#waiting = { req, answer };
      if ((answer.body?.length ?? 0) > MAX_BATCHED_BODY) this.flush();
      else if (batch.push(this) === 1) setImmediate(flushAnswers);
      parser.incoming = null;
      return 0;
    });
  }

  /** Writes the answer that is waiting, if there is one. */
  flush(): void {
    const socket = this.#socket;
    const waiting = this.#waiting;
    this.#waiting = undefined;
    if (!waiting || !socket.writable) return;
    this.#write(waiting.answer);
    // A listener that has been added in the meantime would answer the request a second time.
    if (socket.writableLength > 0 && !socket.destroyed && this.#isAllowed()) this.#handOver(waiting.req);
  }

  #write({ head, age, body }: ReadyAnswer): void {
    const socket = this.#socket;
    const lastLines = head.lastLines(age) + this.#endOfHead;
    const headSize = head.lines.length + lastLines.length;
    const size = headSize + (body?.length ?? 0);
    if (size > SCRATCH_SIZE) {
      socket.cork();
      socket.write(head.lines + lastLines, 'latin1');
      if (body) socket.write(body);
      return socket.uncork();
    }
    const bytes = (scratch ??= Buffer.allocUnsafeSlow(SCRATCH_SIZE));
    bytes.write(lastLines, bytes.write(head.lines, 0, 'latin1'), 'latin1');
    if (body) bytes.set(body, headSize);
    const taken = this.#writeDirectly(bytes, size);
    if (taken < size) socket.write(Buffer.from(bytes.subarray(taken, size)));
  }

  /** Writes to the file descriptor, which spares the objects and callbacks that Node makes for each write. */
  #writeDirectly(bytes: Buffer, size: number): number {
    const socket = this.#socket;
    const fd = socket._handle?.fd ?? -1;
    // Code that meters or throttles a socket has to see the bytes.
    if (fd < 0 || socket._write !== Socket.prototype._write) return 0;
    try {
      if (!(hasDescriptors ??= fstatSync(fd).isSocket())) return 0;
      if (this.directBytes === 0)
        Object.defineProperty(socket, 'bytesWritten', { get: bytesWritten, configurable: true });
      const taken = writeSync(fd, bytes, 0, size);
      this.directBytes += taken;
      return taken;
    } catch {
      // The kernel's buffer is full or the client has left. Node's own write deals with both.
      return 0;
    }
  }

  /** Gives Node a request that has been answered already. */
  #handOver(req: IncomingMessage): void {
    const state = this.#socket._writableState as { needDrain: boolean };
    const { needDrain } = state;
    req.complete = true;
    req.push(null);
    unfinished = req;
    // Node would take this request's own answer for a backlog, and stop reading one request too early.
    state.needDrain = false;
    // Another request may be running, and must keep its async context.
    new AsyncResource('cachepage.handover').runInAsyncScope(this.#toNode, undefined, req, true);
    state.needDrain ||= needDrain;
  }
}
