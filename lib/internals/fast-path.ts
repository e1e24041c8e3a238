// Answers a request between Node's parser and its server: one write to the socket, with no ServerResponse.
import type { IncomingMessage, Server } from 'node:http';
import type { Connection, Parser } from './connection';
import { enqueue, flushOne, openOutbox } from './outbox';
import { endOfHead, type ReadyAnswer } from './ready-answer';
import { shortLived } from './short-lived';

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
  const outbox = openOutbox(socket, toNode, isAllowed, endOfHead(keepAliveTimeout));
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
