// The soak's stores, each behind an address of its own, and the ways in which they fail.
const { once } = require('node:events');
const net = require('node:net');
const { pipeline } = require('node:stream');
const { setTimeout: sleep } = require('node:timers/promises');
const Redis = require('ioredis');
const { startMemcached, startRedis, until } = require('../../test/support/servers');

/** One for each tenth of the soak. */
const OUTAGES = [
  ['killed', 'memcached'],
  ['killed', 'redis'],
  ['frozen', 'memcached'],
  ['full', 'redis'],
  ['slow', 'memcached'],
  ['failedOver', 'redis'],
  ['slow', 'redis'],
  ['frozen', 'redis'],
  ['failedOver', 'redis'],
  ['full', 'redis'],
];
// Milliseconds. Some answers then make the default deadline, and some miss it.
const LONGEST_DELAY = 600;
const REDIS = { args: ['--repl-diskless-sync-delay', '0'] };

async function command({ port }, ...args) {
  const client = new Redis({ host: '127.0.0.1', port });
  return client.call(...args).finally(() => client.disconnect());
}

/** Each method that names a fault begins it, and gives the function that ends it. */
class FaultyStore {
  #server;
  #replicas = [];
  #proxy;
  #isSlow = false;

  async listen(server, scheme) {
    this.#server = server;
    const isSlow = () => this.#isSlow;
    async function* delay(replies) {
      for await (const reply of replies) {
        if (isSlow()) await sleep(Math.random() * LONGEST_DELAY);
        yield reply;
      }
    }
    this.#proxy = net.createServer({ noDelay: true }, (client) => {
      const upstream = net.connect({ host: '127.0.0.1', port: this.#server.port, noDelay: true });
      const close = () => [client, upstream].forEach((socket) => socket.destroy());
      pipeline(client, upstream, close);
      pipeline(upstream, delay, client, close);
    });
    await once(this.#proxy.listen(0, '127.0.0.1'), 'listening');
    this.url = `${scheme}://127.0.0.1:${this.#proxy.address().port}`;
    return this;
  }

  async killed() {
    await this.#server.kill();
    return () => this.#server.start();
  }

  frozen() {
    this.#server.freeze();
    return () => this.#server.thaw();
  }

  slow() {
    this.#isSlow = true;
    return () => (this.#isSlow = false);
  }

  async full() {
    await command(this.#server, 'config', 'set', 'maxmemory', 1);
    return () => command(this.#server, 'config', 'set', 'maxmemory', 0);
  }

  /** The address moves to the new primary. The old one stays, as a replica, and keeps its connections. */
  async failedOver() {
    const [old, next] = [this.#server, await startRedis(REDIS)];
    this.#replicas.push(old);
    const says = (server, text) => async () => (await command(server, 'info', 'replication')).includes(text);
    try {
      await command(next, 'replicaof', '127.0.0.1', old.port);
      await until(says(old, `port=${next.port},state=online`), 'the replica to catch up');
      await command(old, 'failover', 'to', '127.0.0.1', next.port);
      await until(says(next, 'role:master'), 'the failover');
    } finally {
      this.#server = next;
    }
    return () => {};
  }

  stop() {
    this.#proxy.close();
    return Promise.all([this.#server, ...this.#replicas].map((server) => server.stop()));
  }
}

const startStores = async () => ({
  redis: await new FaultyStore().listen(await startRedis(REDIS), 'redis'),
  memcached: await new FaultyStore().listen(await startMemcached(), 'memcached'),
});

module.exports = { OUTAGES, startStores };
