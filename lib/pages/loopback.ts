import { AsyncResource } from 'node:async_hooks';
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import type { Reason } from '../observe/reasons';
import { Exchange, type Served } from './exchange';

/** A GET that no visitor makes. */
export interface Errand {
  app: RequestListener;
  url: string;
  headers: readonly (readonly [name: string, value: string])[];
  encrypted: boolean;
  remoteAddress: string | undefined;
  /** Milliseconds. */
  timeout: number;
  /** Whether the process may exit while it is under way. */
  unattended: boolean;
}

export interface ErrandResult {
  /** Absent if the app sent no head. */
  status: number | undefined;
  ending: Served | Reason | 'timeout';
}

/** An in-memory connection, so that the app gets a real request and a real response. */
class LoopbackSocket extends Duplex {
  readonly encrypted: boolean;
  readonly remoteAddress: string | undefined;
  readonly onRequest: RequestListener;

  constructor({ encrypted, remoteAddress }: Errand, onRequest: RequestListener) {
    super();
    this.encrypted = encrypted;
    this.remoteAddress = remoteAddress;
    this.onRequest = onRequest;
  }

  override _read(): void {
    // The one request is pushed in whole.
  }

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    this.emit('output');
    // Not at once, or a source that never waits would starve the event loop.
    setImmediate(done);
  }

  address = (): object => ({});
  setTimeout = (): this => this;
  setNoDelay = (): this => this;
  setKeepAlive = (): this => this;
}

// It never listens. The app's own server would not do, as one with TLS would expect a handshake.
const server = createServer({ maxHeaderSize: 1024 * 1024 }, (req, res) => {
  (req.socket as unknown as LoopbackSocket).onRequest(req, res);
});

// Made outside any request, so that the app's AsyncLocalStorage does not hand a visitor's state on.
const nobody = new AsyncResource('cachepage');

/** Whether the request is an errand, which always renders. No header can claim that. */
export const isErrand = (req: IncomingMessage): boolean => req.socket instanceof LoopbackSocket;

/** Runs a request through the app, and resolves when its page is stored or refused. Rejects if the app throws. */
export function runErrand(errand: Errand): Promise<ErrandResult> {
  return new Promise((resolve, reject) => {
    const lines = [`GET ${errand.url} HTTP/1.1`, ...errand.headers.map((pair) => pair.join(': '))];
    if (lines.some((line) => /[^\t -~\x80-\xff]/.test(line))) {
      throw new TypeError('cachepage: a URL or header has a character that HTTP cannot carry');
    }
    let response: ServerResponse | undefined;
    const status = (): number | undefined => (response?.headersSent ? response.statusCode : undefined);
    const socket = new LoopbackSocket(errand, (req, res) => {
      response = res;
      new Promise((done) => done(errand.app(req, res))).catch((error: Error) => {
        reject(error);
        socket.destroy();
      });
    });
    const timer = setTimeout(() => {
      resolve({ status: status(), ending: 'timeout' });
      socket.destroy();
    }, errand.timeout);
    if (errand.unattended) timer.unref();
    const ending = async (): Promise<Served | Reason> =>
      (await (response && Exchange.find(response))?.speaker?.ending) ?? 'no-lookup';
    const finish = async (): Promise<void> => {
      clearTimeout(timer);
      resolve({ ending: await ending(), status: status() });
    };
    // The rest of a response that will not be kept may be endless.
    const cutShort = async (): Promise<void> => {
      const outcome = await ending();
      if (outcome === 'stream' || outcome === 'too-large') socket.destroy();
    };
    socket.once('output', () => void cutShort());
    socket.once('finish', () => socket.destroy());
    socket.once('close', () => void finish());

    nobody.runInAsyncScope(() => {
      server.emit('connection', socket);
      socket.push(`${lines.join('\r\n')}\r\nConnection: close\r\n\r\n`, 'latin1');
    });
  });
}
