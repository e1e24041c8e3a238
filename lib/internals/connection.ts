// The private parts of a socket of Node's HTTP server that the fast path uses.
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';

export interface Parser {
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
}

/** Whether Node's server, and nothing else, takes the requests of this connection. */
export const hasOwnParser = ({ parser }: Connection): boolean =>
  parser?.onIncoming?.name === 'bound parserOnIncoming';
