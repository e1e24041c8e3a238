// Runs a request through the app in memory, without a network connection.
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import { nobody, setImmediate, tracked } from '../../common/async';
import { shareClass } from '../../common/state';
import type { Reason } from '../../observe/reasons';
import type { PageRequest, Way } from '../render/page-request';
import { RequestState, type ServedPage } from '../response/request-state';

const CONNECTION_FACTS = [
  ...['localAddress', 'localPort', 'localFamily', 'remoteAddress', 'remotePort', 'remoteFamily'],
  ...['encrypted', 'servername', 'server'],
] as const;

/** The socket properties that the app can read. The client certificate is left out, as it is a credential. */
export type Connection = Partial<Record<(typeof CONNECTION_FACTS)[number], unknown>>;

export const connectionOf = (socket: object): Connection =>
  Object.fromEntries(CONNECTION_FACTS.map((name) => [name, (socket as Connection)[name]]));

/** A GET request that the cache makes itself. */
export interface InternalRequest {
  app: RequestListener;
  url: string;
  headers: readonly (readonly [name: string, value: string])[];
  connection: Connection;
  /** Milliseconds. */
  timeout: number;
  /** Whether the process may exit while it is under way. */
  unattended: boolean;
  /** Whether it has reached a look-up as the visitor's request did, where the server cannot vouch for that. */
  isSameWay?: Way | undefined;
  /**
   * Whether it lacks something of the visitor's, such as the header that names a tenant. It would render another
   * page, and the handler may never have been run that way.
   */
  isAstray?: (request: PageRequest) => boolean;
}

export interface InternalResult {
  /** Absent if the app sent no head. */
  status: number | undefined;
  outcome: ServedPage | Reason | 'timeout';
}

/** An in-memory connection, so that the app gets a real request and a real response. */
class LoopbackSocket extends Duplex {
  constructor(readonly internal: InternalRequest) {
    super();
  }

  override _read(): void {
    // The one request is pushed in whole.
  }

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    this.emit('output');
    // This is deferred, or a source that never waits would starve the event loop.
    setImmediate(done);
  }

  address(): object {
    const { localAddress: address, localFamily: family, localPort: port } = this.internal.connection;
    return { address, family, port };
  }

  setTimeout = (): this => this;
  setNoDelay = (): this => this;
  setKeepAlive = (): this => this;
}

shareClass('LoopbackSocket', LoopbackSocket);

// This server never listens. The app's own cannot be used, as one with TLS would expect a handshake.
const server = createServer({ maxHeaderSize: 1024 * 1024 }, (req, res) =>
  req.socket.emit('parsed', req, res),
);

/** An internal request always renders. A client cannot fake one with a header. */
export const internalRequestOf = ({ socket }: IncomingMessage): InternalRequest | undefined =>
  socket instanceof LoopbackSocket ? socket.internal : undefined;

/** Runs a request through the app, and resolves when its page is stored or refused. Rejects if the app throws. */
export function sendInternalRequest(internal: InternalRequest): Promise<InternalResult> {
  const result = new Promise<InternalResult>((resolve, reject) => {
    const lines = [`GET ${internal.url} HTTP/1.1`, ...internal.headers.map((pair) => pair.join(': '))];
    if (lines.some((line) => /[^\t -~\x80-\xff]/.test(line))) {
      throw new TypeError('cachepage: a URL or header has a character that HTTP cannot carry');
    }
    let response: ServerResponse | undefined;
    const status = (): number | undefined => (response?.headersSent ? response.statusCode : undefined);
    const socket = new LoopbackSocket(internal);
    socket.once('parsed', (req: IncomingMessage, res: ServerResponse) => {
      // If this were set earlier, the server that parses the request would replace the app's server.
      Object.assign(socket, internal.connection);
      response = res;
      // If the app sets `Connection: keep-alive`, Node leaves the socket open.
      res.once('finish', () => socket.end());
      new Promise((done) => done(internal.app(req, res))).catch((error: Error) => {
        reject(error);
        socket.destroy();
      });
    });
    const timer = setTimeout(() => {
      resolve({ status: status(), outcome: 'timeout' });
      socket.destroy();
    }, internal.timeout);
    if (internal.unattended) timer.unref();
    const outcome = async (): Promise<ServedPage | Reason> =>
      (await (response && RequestState.find(response))?.responder?.outcome) ?? 'no-lookup';
    const finish = async (): Promise<void> => {
      clearTimeout(timer);
      resolve({ outcome: await outcome(), status: status() });
    };
    // The rest of a response that will not be kept may be endless.
    const cutShort = async (): Promise<void> => {
      const result = await outcome();
      if (result === 'stream' || result === 'too-large') socket.destroy();
    };
    socket.once('output', () => void cutShort());
    socket.once('finish', () => socket.destroy());
    socket.once('close', () => void finish());

    nobody.runInAsyncScope(() => {
      server.emit('connection', socket);
      socket.push(`${lines.join('\r\n')}\r\nConnection: close\r\n\r\n`, 'latin1');
    });
  });
  return tracked(result);
}
