import { once } from 'node:events';
import net from 'node:net';
import { ValueCache } from '../../lib/cache/cache';

export const backendOf = (cache) => ValueCache.coreOf(cache).shards[0].store.backend;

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

/** A TCP proxy on loopback. Set `tamper` to take over the next reply. */
export async function proxyTo(port) {
  const sockets = new Set();
  const proxy = { tamper: undefined, trips: 0 };
  const server = net.createServer({ noDelay: true }, (client) => {
    const upstream = net.connect({ port, host: '127.0.0.1', noDelay: true });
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
