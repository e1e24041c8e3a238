// Sees a handler read the client's address from the connection.
import { isHttp2, sessionOf } from '../../internals/http2';
import { interceptProperty } from '../model/properties';
import { ADDRESS } from './names';
import type { Reads } from './reads';

/** The requests on each connection that are being watched. There are several if a client pipelines or multiplexes. */
const onConnection = new WeakMap<object, Set<Reads>>();

function readersOf(connection: object, key: string): Set<Reads> {
  const known = onConnection.get(connection);
  if (known) return known;
  const readers = new Set<Reads>();
  onConnection.set(connection, readers);
  interceptProperty(connection, key, {
    get: (read) => (readers.forEach((reads) => reads.note(ADDRESS)), read()),
  });
  return readers;
}

/** On HTTP/2, `socket` is Node's own proxy, which ignores a getter that is put on it. `connection` reads it too. */
function watchStreamSocket(reads: Reads): void {
  let view: object | undefined;
  const get = (read: () => unknown): unknown => {
    const socket = read();
    if (!reads.isCounting || typeof socket !== 'object' || socket === null) return socket;
    return (view ??= new Proxy(socket, {
      get: (_, key): unknown => {
        if (key === 'remoteAddress') reads.note(ADDRESS);
        return Reflect.get(socket, key);
      },
    }));
  };
  for (const message of [reads.inputs.req, reads.inputs.res]) interceptProperty(message, 'socket', { get });
}

/** Returns a function that ends the watch. */
export function watchAddress(reads: Reads): () => void {
  const { req } = reads.inputs;
  let readers: Set<Reads> | undefined;
  if (isHttp2(req)) {
    watchStreamSocket(reads);
    // The session's socket is such a proxy as well, so to take it counts as reading the address.
    const session = sessionOf(req);
    readers = session && readersOf(session, 'socket');
  } else {
    readers = readersOf(req.socket, 'remoteAddress');
  }
  readers?.add(reads);
  return () => void readers?.delete(reads);
}
