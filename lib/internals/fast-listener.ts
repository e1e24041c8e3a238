// Decides which connections get the fast path: those on which no other code would miss the requests that it takes.
import { channel, type Channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import { ServerResponse, type IncomingMessage, type RequestListener, type Server } from 'node:http';
import { Socket } from 'node:net';
import { OWN_SUBSCRIBER } from '../observe/events';
import { hasOwnParser, type Connection } from './connection';
import { attachFastPath } from './fast-path';
import { checkFastPath } from './fast-path-check';
import { finishesAnswer, flushAnswers, hasOwnMethods } from './outbox';
import type { ReadyAnswer } from './ready-answer';
import { isUntouched } from './ready-head';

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

/** A TLS write never completes synchronously, and another kind of stream might keep the bytes that it is given. */
const isPlainSocket = (socket: Connection): boolean =>
  Object.getPrototypeOf(socket) === Socket.prototype && hasOwnMethods(socket);

let verdict: 'unchecked' | 'checking' | 'works' | 'fails' = 'unchecked';

/** Starts the check on first use, so that a traced process never sees its requests. */
function isProven(): boolean {
  if (verdict !== 'unchecked') return verdict === 'works';
  verdict = 'checking';
  void checkFastPath()
    .catch(() => false)
    .then((works) => {
      verdict = works ? 'works' : 'fails';
      if (works) return;
      process.emitWarning(
        `cachepage: the front door's fast path failed its check on Node ${process.version}, so hits take the ` +
          'ordinary path. Pass { fastPath: false } to withFrontDoor to skip the check.',
      );
    });
  return false;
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
    if (!server || !hasOwnParser(socket)) return;
    if (isAlone(server) && isPlainSocket(socket) && isUntouched(res) && isProven())
      attachFastPath(socket, server, answer, () => isAlone(server) && hasOwnMethods(socket));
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
