// Sees a handler read the client's address from the connection.
import { isHttp2, sessionOf } from '../../internals/http2';
import { interceptProperty } from '../model/properties';
import { remembered } from '../model/remembered';
import { ADDRESS, isObject } from './names';
import type { Reads } from './reads';

/** The requests on each connection that are being watched. There are several if a client pipelines or multiplexes. */
const readersOf = remembered((connection) => {
  const readers = new Set<Reads>();
  // An HTTP/2 session's socket is Node's own proxy, as a stream's is, so to take it counts as reading the address.
  interceptProperty(connection, 'remoteAddress' in connection ? 'remoteAddress' : 'socket', {
    get: (read) => (readers.forEach((reads) => reads.note(ADDRESS)), read()),
  });
  return readers;
});

/** On HTTP/2, `socket` is Node's own proxy, which ignores a getter that is put on it. `connection` reads it too. */
function watchStreamSocket(reads: Reads): void {
  let view: object | undefined;
  const get = (read: () => unknown): unknown => {
    const socket = read();
    if (!reads.isCounting || !isObject(socket)) return socket;
    return (view ??= new Proxy(socket, {
      get: (_, key): unknown => {
        if (key === 'remoteAddress') reads.note(ADDRESS);
        return Reflect.get(socket, key);
      },
    }));
  };
  for (const message of [reads.inputs.req, reads.inputs.res]) interceptProperty(message, 'socket', { get });
}

export function watchAddress(reads: Reads): void {
  const { req } = reads.inputs;
  if (isHttp2(req)) watchStreamSocket(reads);
  const connection = isHttp2(req) ? sessionOf(req) : req.socket;
  const readers = connection && readersOf(connection).add(reads);
  reads.onStop.push(() => readers?.delete(reads));
}
