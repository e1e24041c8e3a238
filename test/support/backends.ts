import { once } from 'node:events';
import net from 'node:net';
import { getCacheStats } from 'cachepage';

export const backendOf = (cache) => cache.core().shards[0].store.backend;

export function healthOf(cache) {
  const { store } = cache.core().shards[0];
  const { healthy, writable } = getCacheStats().backends.find(({ name }) => name === store.name);
  return { healthy, writable };
}

/** A backend in front of another. `before` sees each call, and may delay or fail it. */
export function watched(backend, before = () => {}) {
  const wrapper = { written: new Set(), maxValueSize: backend.maxValueSize };
  for (const method of ['getMany', 'set', 'swap', 'delete', 'clear']) {
    if (!backend[method]) continue;
    wrapper[method] = async (...args) => {
      await before(method, ...args);
      if (method === 'set' || method === 'swap') wrapper.written.add(args[0]);
      return backend[method](...args);
    };
  }
  /** The keys written through this wrapper that are still there. */
  wrapper.keys = async () => {
    const keys = [...wrapper.written];
    const values = await wrapper.getMany(keys);
    return keys.filter((_, index) => values[index]);
  };
  return wrapper;
}

/**
 * A TCP proxy on loopback. Set `tamper` to take over the next reply, `target` to send new connections
 * to another port, and `handshakeDelay` to hold up each new connection for that many milliseconds.
 */
export async function proxyTo(port) {
  const sockets = new Set();
  const proxy = { tamper: undefined, trips: 0, connections: 0, target: port, handshakeDelay: 0 };
  const server = net.createServer({ noDelay: true }, (client) => {
    const upstream = net.connect({ port: proxy.target, host: '127.0.0.1', noDelay: true });
    let answered = true;
    for (const socket of [client, upstream]) {
      sockets.add(socket.on('error', () => {}));
    }
    client.on('close', () => upstream.destroy());
    client.on('data', (data) => {
      if (answered) proxy.trips++;
      answered = false;
      upstream.write(data);
    });
    proxy.connections++;
    if (proxy.handshakeDelay > 0) {
      client.pause();
      setTimeout(() => client.resume(), proxy.handshakeDelay).unref();
    }
    upstream.on('data', (data) => {
      const { tamper } = proxy;
      answered = true;
      if (!tamper) return client.write(data);
      proxy.tamper = undefined;
      upstream.removeAllListeners('data');
      return tamper(client, data);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(proxy, {
    port: server.address().port,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  });
}

/** Gives a function that takes a server, a proxy or a client, and ends it after the test. */
export function endAfterEach() {
  const endings = [];
  afterEach(async () => {
    for (const end of endings.splice(0).reverse()) await end();
  });
  return (thing, method = thing.stop ? 'stop' : 'close') => (endings.push(() => thing[method]()), thing);
}
