// Holds the fast path's answers back until the end of the event loop's turn. Writes that follow each other closely
// cost much less than writes that alternate with parsing.
import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate } from '../common/real-timers';
import type { Connection, Parser } from './connection';
import { DirectWriter } from './direct-writer';
import { writeAnswer, type ReadyAnswer } from './ready-answer';

/** The most answers that wait to be written, which bounds the delay of the first. */
const MAX_BATCH = 64;
/**
 * A larger body is written at once. The kernel may not take all of it, and until it is written its connection looks
 * idle, so a graceful shutdown would cut it short.
 */
const MAX_BATCHED_BODY = 16_384;
const OUTBOX = Symbol('outbox');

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

type WithOutbox = Connection & { [OUTBOX]?: Outbox };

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

export function flushOne(outbox: Outbox | undefined): void {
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

export function enqueue(outbox: Outbox, req: IncomingMessage, answer: ReadyAnswer): void {
  if (batch.length >= MAX_BATCH) flushAnswers();
  outbox.req = req;
  outbox.answer = answer;
  if ((answer.body?.length ?? 0) > MAX_BATCHED_BODY) return flushOne(outbox);
  batch.push(outbox);
  if (!isFlushDue) setImmediate(flushAtEndOfTurn);
  isFlushDue = true;
}

type SocketMethod = (this: WithOutbox, ...args: unknown[]) => unknown;

const flushing = (name: string): SocketMethod =>
  function (...args) {
    flushOne(this[OUTBOX]);
    return (Object.getPrototypeOf(this) as Record<string, SocketMethod>)[name]?.apply(this, args);
  };

/** Whatever else writes to a connection or closes it, such as Node's 400, has to come after its waiting answer. */
const FLUSHING = { write: flushing('write'), end: flushing('end'), destroy: flushing('destroy') };

/** Whether no other code has replaced the methods that write to a socket and close it. */
export function hasOwnMethods(socket: WithOutbox): boolean {
  if (socket[OUTBOX]) return socket.write === FLUSHING.write;
  return (
    socket.write === Duplex.prototype.write &&
    !Object.keys(FLUSHING).some((name) => Object.hasOwn(socket, name))
  );
}

/** Gives a connection its outbox. */
export function openOutbox(
  socket: WithOutbox,
  toNode: Outbox['toNode'],
  isAllowed: () => boolean,
  endOfHead: string,
): Outbox {
  const outbox = {
    socket,
    writer: undefined,
    toNode,
    isAllowed,
    endOfHead,
    req: undefined,
    answer: undefined,
  };
  Object.assign(socket, FLUSHING)[OUTBOX] = outbox;
  return outbox;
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
