// Decides which connections get the fast path: those on which no other code would miss the requests that it takes.
import { channel, type Channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import { ServerResponse, type IncomingMessage, type RequestListener, type Server } from 'node:http';
import { Socket } from 'node:net';
import { OWN_SUBSCRIBER } from '../observe/events';
import { FastPath, finishesAnswer, flushAnswers, isUnclaimed, type Connection } from './fast-path';
import { isProven } from './fast-path-check';
import { isUntouched, type ReadyAnswer } from './ready-head';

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
    if (isAlone(server) && isUntouched(res) && isProven()) new FastPath(socket, server, answer, isAlone);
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
