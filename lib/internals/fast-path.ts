// Answers a request between Node's parser and its server: one write to the socket, with no ServerResponse.
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import type { ReadyHead } from './ready-head';

/** A whole response. */
export interface ReadyAnswer {
  head: ReadyHead;
  age: number;
  body: Buffer | undefined;
}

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
  _httpMessage?: ServerResponse | null;
  _paused?: boolean;
  _writableState?: { needDrain: boolean };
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

function endOfHead(keepAliveTimeout: number): string {
  const hint = keepAliveTimeout ? `Keep-Alive: timeout=${Math.floor(keepAliveTimeout / 1000)}\r\n` : '';
  return `Connection: keep-alive\r\n${hint}\r\n`;
}

const SCRATCH_SIZE = 65_536;
// Head and body are joined here, so that no page needs a second copy. The kernel has nearly always taken the
// bytes when `write` returns.
let scratch: Buffer | undefined;

function send(socket: Connection, { head, age, body }: ReadyAnswer, end: string): void {
  const lastLines = head.lastLines(age) + end;
  const headSize = head.lines.length + lastLines.length;
  const size = headSize + (body?.length ?? 0);
  if (size > SCRATCH_SIZE) {
    socket.cork();
    socket.write(head.lines + lastLines, 'latin1');
    if (body) socket.write(body);
    socket.uncork();
    return;
  }
  const bytes = (scratch ??= Buffer.allocUnsafeSlow(SCRATCH_SIZE));
  bytes.write(lastLines, bytes.write(head.lines, 0, 'latin1'), 'latin1');
  if (body) bytes.set(body, headSize);
  socket.write(bytes.subarray(0, size));
  if (socket.writableLength > 0) scratch = undefined;
}

/** Takes requests off connections, and leaves to Node each one that is in any way unusual. */
export class FastPath {
  readonly #answer: (req: IncomingMessage) => ReadyAnswer | undefined;
  #unfinished: IncomingMessage | undefined;

  /** If `answer` gives nothing, the request reaches the server's listener before any other does. */
  constructor(answer: (req: IncomingMessage) => ReadyAnswer | undefined) {
    this.#answer = answer;
  }

  /**
   * Call it during a request. When that response ends, Node starts the keep-alive timer, and each later read
   * or write restarts it, so the timeouts need no work here.
   */
  attach(socket: Connection, server: Server, isAllowed: () => boolean): void {
    const parser = socket.parser as Parser;
    const toNode = parser.onIncoming;
    const { keepAliveTimeout } = server;
    const end = endOfHead(keepAliveTimeout);
    let isRetimed = false;
    parser.onIncoming = (req, keepAlive) => {
      isRetimed ||= server.keepAliveTimeout !== keepAliveTimeout;
      const mayAnswer = keepAlive && !isRetimed && !server.maxRequestsPerSocket && isIdle(socket);
      const answer = mayAnswer && isUsual(req, parser) && isAllowed() && this.#answer(req);
      if (!answer) return toNode(req, keepAlive);
      send(socket, answer, end);
      if (socket.writableLength > 0 && !socket.destroyed) return this.#handOver(socket, req, toNode);
      parser.incoming = null;
      return 0;
    };
  }

  #handOver(socket: Connection, req: IncomingMessage, toNode: Parser['onIncoming']): number {
    const state = socket._writableState as { needDrain: boolean };
    const { needDrain } = state;
    this.#unfinished = req;
    // Node would take this request's own answer for a backlog, and stop reading one request too early.
    state.needDrain = false;
    const result = toNode(req, true);
    state.needDrain ||= needDrain;
    return result;
  }

  /**
   * The server's listener must ask this first. An answer that a slow reader has not yet taken gets an empty
   * response after all, so that Node holds back the timer and later requests until it has left.
   */
  finishes(req: IncomingMessage, res: ServerResponse): boolean {
    if (req !== this.#unfinished) return false;
    this.#unfinished = undefined;
    Object.assign(res, { _header: 'sent', _headerSent: true }).end();
    return true;
  }
}
