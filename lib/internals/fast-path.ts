// Answers a request between Node's parser and its server: one write to the socket, with no ServerResponse.
//
// The answers of one turn of the event loop are written together at its end. Writes that follow each other
// closely cost much less than writes that alternate with parsing.
import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate } from '../common/real-timers';
import { DirectWriter } from './direct-writer';
import { endOfHead, writeAnswer, type ReadyAnswer } from './ready-answer';
import { shortLived } from './short-lived';

/** The most answers that wait to be written, which bounds the delay of the first. */
const MAX_BATCH = 64;
/**
 * A larger body is written at once. The kernel may not take all of it, and until it is written its connection looks
 * idle, so a graceful shutdown would cut it short.
 */
const MAX_BATCHED_BODY = 16_384;
const OUTBOX = Symbol('outbox');

interface Parser {
  incoming: IncomingMessage | null;
  maxHeaderPairs: number;
  /** Node's server takes a request here, once its head has been parsed. */
  onIncoming: (req: IncomingMessage, keepAlive: boolean) => number;
}

/** The one answer that a connection may have waiting. */
interface Outbox {
  socket: Connection;
  /** Made at the first hit, since many connections never have one. */
  writer: DirectWriter | undefined;
  toNode: Parser['onIncoming'];
  isAllowed: () => boolean;
  endOfHead: string;
  req: IncomingMessage | undefined;
  answer: ReadyAnswer | undefined;
}

/** A socket, with what Node's server adds to it. */
export interface Connection extends Duplex {
  server?: Server;
  parser?: Parser | null;
  _httpMessage?: ServerResponse | null;
  _paused?: boolean;
  _writableState?: { needDrain: boolean };
  [OUTBOX]?: Outbox;
}

/** Whether Node's server, and nothing else, takes the requests of this connection. */
export const hasOwnParser = ({ parser }: Connection): boolean =>
  parser?.onIncoming?.name === 'bound parserOnIncoming';

/** Every earlier response has left in full, and another may follow. */
const isIdle = (socket: Connection): boolean =>
  !socket._httpMessage && !socket._paused && socket.writable && socket.writableLength === 0;

/** A request for which Node's server would do nothing but call its listener and keep the connection. */
function isUsual(req: IncomingMessage, parser: Parser): boolean {
  if (req.httpVersionMajor !== 1 || req.httpVersionMinor !== 1) return false;
  if ((req as { upgrade?: boolean }).upgrade) return false;
  // Node hides the headers past its limit, and one of those could announce a body.
  if (parser.maxHeaderPairs > 0 && req.rawHeaders.length >= parser.maxHeaderPairs) return false;
  const { headers } = req;
  const special = headers.expect ?? headers['content-length'] ?? headers['transfer-encoding'];
  return special === undefined && headers.host !== undefined;
}

let batch: Outbox[] = [];
let isFlushDue = false;
/** The request whose answer a slow reader has not yet taken, while it is being handed to Node. */
let unfinished: IncomingMessage | undefined;

/** Gives Node a request that has been answered already. */
function handOver({ socket, toNode }: Outbox, req: IncomingMessage): void {
  const state = socket._writableState as { needDrain: boolean };
  const { needDrain } = state;
  req.complete = true;
  req.push(null);
  unfinished = req;
  // Node would take this request's own answer for a backlog, and stop reading one request too early.
  state.needDrain = false;
  // Another request may be running, and must keep its async context.
  new AsyncResource('cachepage.handover').runInAsyncScope(toNode, undefined, req, true);
  state.needDrain ||= needDrain;
}

function flushOne(outbox: Outbox | undefined): void {
  if (!outbox?.answer) return;
  const { socket, req, answer } = outbox;
  outbox.req = outbox.answer = undefined;
  if (!socket.writable) return;
  writeAnswer((outbox.writer ??= new DirectWriter(socket)), answer, outbox.endOfHead);
  // A listener that has been added in the meantime would answer the request a second time.
  if (socket.writableLength > 0 && !socket.destroyed && outbox.isAllowed())
    handOver(outbox, req as IncomingMessage);
}

/** Writes the answers that are waiting. Call it before the app is given a request, which may take long. */
export function flushAnswers(): void {
  if (batch.length === 0) return;
  const outboxes = batch;
  batch = [];
  for (const outbox of outboxes) flushOne(outbox);
}

function flushAtEndOfTurn(): void {
  isFlushDue = false;
  flushAnswers();
}

function enqueue(outbox: Outbox, req: IncomingMessage, answer: ReadyAnswer): void {
  if (batch.length >= MAX_BATCH) flushAnswers();
  outbox.req = req;
  outbox.answer = answer;
  if ((answer.body?.length ?? 0) > MAX_BATCHED_BODY) return flushOne(outbox);
  batch.push(outbox);
  if (!isFlushDue) setImmediate(flushAtEndOfTurn);
  isFlushDue = true;
}

type SocketMethod = (this: Connection, ...args: unknown[]) => unknown;

const flushing = (name: string): SocketMethod =>
  function (...args) {
    flushOne(this[OUTBOX]);
    return (Object.getPrototypeOf(this) as Record<string, SocketMethod>)[name]?.apply(this, args);
  };

/** Whatever else writes to a connection or closes it, such as Node's 400, has to come after its waiting answer. */
const FLUSHING = { write: flushing('write'), end: flushing('end'), destroy: flushing('destroy') };

/** Whether no other code has replaced the methods that write to a socket and close it. */
export function hasOwnMethods(socket: Connection): boolean {
  if (socket[OUTBOX]) return socket.write === FLUSHING.write;
  return (
    socket.write === Duplex.prototype.write &&
    !Object.keys(FLUSHING).some((name) => Object.hasOwn(socket, name))
  );
}

/**
 * Takes the connection's later requests, and leaves to Node each one that is unusual or that `answer` gives nothing
 * for. Call it during a request. When that response ends, Node starts the keep-alive timer, and each later read or
 * write restarts it, so the timeouts need no work here.
 */
export function attachFastPath(
  socket: Connection,
  server: Server,
  answer: (req: IncomingMessage) => ReadyAnswer | undefined,
  isAllowed: () => boolean,
): void {
  const parser = socket.parser as Parser;
  const toNode = parser.onIncoming;
  const { keepAliveTimeout } = server;
  const outbox: Outbox = {
    socket,
    writer: undefined,
    toNode,
    isAllowed,
    endOfHead: endOfHead(keepAliveTimeout),
    req: undefined,
    answer: undefined,
  };
  Object.assign(socket, FLUSHING)[OUTBOX] = outbox;
  let isRetimed = false;
  parser.onIncoming = shortLived((req, keepAlive) => {
    flushOne(outbox);
    isRetimed ||= server.keepAliveTimeout !== keepAliveTimeout;
    const mayAnswer = keepAlive && !isRetimed && !server.maxRequestsPerSocket && isIdle(socket);
    const ready = mayAnswer && isUsual(req, parser) && isAllowed() && answer(req);
    if (!ready) return toNode(req, keepAlive);
    enqueue(outbox, req, ready);
    parser.incoming = null;
    return 0;
  });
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
