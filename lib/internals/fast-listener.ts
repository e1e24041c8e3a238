// Decides which connections get the fast path: those on which no other code would miss the requests that it takes.
// It is tried on this version of Node first, over a connection in memory, before any visitor meets it.
import { channel, type Channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import {
  createServer,
  ServerResponse,
  type IncomingMessage,
  type RequestListener,
  type Server,
} from 'node:http';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { noop } from '../common/async';
import { OWN_SUBSCRIBER } from '../observe/events';
import { FastPath, finishesAnswer, flushAnswers, isUnclaimed, type Connection } from './fast-path';
import { isUntouched, ReadyHead, type ReadyAnswer } from './ready-head';

const started = channel('http.server.request.start') as Channel & { _subscribers?: object[] };
const created = channel('http.server.response.created');
const finished = channel('http.server.response.finish');

const isForeign = (subscriber: object): boolean => !(OWN_SUBSCRIBER in subscriber);

/** Tracing tools subscribe to Node's channels, or wrap `emit`. */
const isTraced = (server: Server): boolean =>
  server.emit !== EventEmitter.prototype.emit ||
  finished.hasSubscribers ||
  created.hasSubscribers ||
  (started.hasSubscribers && (started._subscribers?.some(isForeign) ?? true));

/** What a client sees after each step of a conversation, and how many requests reached the server's listener. */
async function converse(isFast: boolean): Promise<{ seen: string; heard: number }> {
  const body = Buffer.from('page');
  const head = new ReadyHead(200, '', 'Name: é\r\n', new Date(0).toUTCString(), body.length);
  const answer = (req: IncomingMessage) => (req.url === '/hit' ? { head, age: 1, body } : undefined);
  const client = { output: '', timeout: 0, isStalled: false, resume: noop as () => void };
  const socket = new Duplex({
    read: noop,
    writev(chunks: { chunk: Buffer }[], done) {
      for (const { chunk } of chunks) client.output += chunk.toString('latin1');
      if (client.isStalled) client.resume = done;
      else done();
    },
  });
  Object.assign(socket.on('error', noop), { setTimeout: (timeout: number) => (client.timeout = timeout) });
  let [seen, heard] = ['', 0];
  const server = createServer((req, res) => {
    heard++;
    if (finishesAnswer(req, res)) return;
    if (isFast && isUnclaimed(socket)) new FastPath(socket, server, answer, () => true);
    head.writeTo(res, req.url === '/hit' ? 1 : 0);
    res.end(body);
  });
  const step = async (...urls: string[]): Promise<void> => {
    for (const url of urls) socket.push(`GET ${url} HTTP/1.1\r\nHost: check\r\n\r\n`);
    // The answer is written at the end of the turn in which its request is parsed.
    await nextTurn();
    await nextTurn();
    seen += `${client.output} ${client.timeout} ${socket.destroyed}\n`;
  };
  try {
    server.emit('connection', socket);
    await step('/miss');
    await step('/hit');
    await step('/hit', '/miss', '/hit');
    client.isStalled = true;
    await step('/hit');
    await step('/hit');
    client.isStalled = false;
    client.resume();
    await step();
    await step('/hit');
    return { seen, heard };
  } finally {
    socket.destroy();
  }
}

let hasPassed: boolean | undefined;

/** The fast path must skip the listener here, and give the bytes and the timers of the ordinary path. */
async function check(): Promise<void> {
  hasPassed = false;
  // Out of the async context of the request that asked.
  await nextTurn();
  const [ordinary, fast] = [await converse(false).catch(noop), await converse(true).catch(noop)];
  hasPassed = ordinary !== undefined && fast?.seen === ordinary.seen && fast.heard < ordinary.heard;
  if (hasPassed) return;
  process.emitWarning(
    `cachepage: the front door's fast path failed its check on Node ${process.version}, so hits take the ` +
      'ordinary path. Pass { fastPath: false } to withFrontDoor to skip the check.',
  );
}

/** A listener that is `handle`, except that `answer` may take a connection's later requests ahead of it. */
export function withFastPath(
  handle: (req: IncomingMessage, res: ServerResponse) => unknown,
  answer: (req: IncomingMessage) => ReadyAnswer | undefined,
): RequestListener {
  // A function around this listener, or one beside it, may be an access check or a log.
  const isAlone = (server: Server): boolean =>
    (server as { _events?: { request?: unknown } })._events?.request === listener && !isTraced(server);
  const offer = (socket: Connection | undefined, res: ServerResponse): void => {
    // Adapters for serverless hosts have no server.
    const server = socket?.server;
    // A TLS write never completes synchronously, and another kind of stream might keep the bytes that it is given.
    if (!server || Object.getPrototypeOf(socket) !== Socket.prototype || !isUnclaimed(socket)) return;
    if (!isAlone(server) || !isUntouched(res)) return;
    // Not before its first use, so that a traced process never sees the check's requests.
    if (hasPassed === undefined) void check();
    if (hasPassed) new FastPath(socket, server, answer, isAlone);
  };
  const listener: RequestListener = (req, res) => {
    if (finishesAnswer(req, res)) return;
    flushAnswers();
    // Not a subclass, a mock or HTTP/2, whose stand-in for a socket throws when it is looked at.
    if (Object.getPrototypeOf(res) === ServerResponse.prototype) offer(req.socket, res);
    return handle(req, res);
  };
  return listener;
}
