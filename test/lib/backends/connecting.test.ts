// Slow handshakes, and TLS by host name.
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import tls from 'node:tls';
import { createCache } from 'cachepage';
import { endAfterEach, proxyTo } from '../../support/backends';
import { quickCli } from '../../support/cli';
import { until } from '../../support/http';
import { inMatrix } from '../../support/matrix';
import * as servers from '../../support/servers';
import { describeWith } from '../../support/stores';

const later = endAfterEach();
let dir;
beforeAll(() => void (dir = servers.tempDir()));
afterAll(() => rmSync(dir, { recursive: true }));

const open = (backend, settings = {}) =>
  later(createCache({ backend, deadline: 10, onError() {}, ...settings }));

for (const [name, needs, start] of inMatrix([
  [
    'Redis',
    ['redis-server'],
    async () => [await servers.startRedis({ args: ['--requirepass', 'pw'] }), ':pw@'],
  ],
  ['Redis Cluster', ['redis-server', 'redis-cli'], async () => [await servers.startRedisCluster()]],
  [
    'memcached',
    ['memcached', 'saslpasswd2'],
    async () => [await servers.startMemcachedWithLogin(dir), 'ann:p%40ss%3Aword@'],
  ],
  ['PostgreSQL', ['postgres'], async () => [await servers.startPostgres(), 'cache@']],
])) {
  describeWith(needs, `a handshake with ${name} that takes longer than the deadline`, () => {
    let server, login;
    beforeAll(async () => {
      [server, login = ''] = await start();
      if (name === 'PostgreSQL') servers.createTable(server.url);
    }, 60_000);
    afterAll(() => server?.stop());

    async function delayed(handshakeDelay) {
      const proxy = later(await proxyTo((server.members?.[0] ?? server).port));
      proxy.handshakeDelay = handshakeDelay;
      return [server.url.replace(/\/\/[^/]*/, `//${login}127.0.0.1:${proxy.port}`), proxy];
    }

    test('is finished, and then used', async () => {
      const cache = open((await delayed(500))[0], { deadline: 0.25 });
      expect(await cache.get('k', { default: 'miss' })).toBe('miss');
      await until(() => cache.set('k', 1));
      expect(await until(() => cache.get('k'))).toBe(1);
    });

    test('is given up at connect_timeout, and tried again', async () => {
      const [url, proxy] = await delayed(60_000);
      const cache = open(`${url}?connect_timeout=1`, { deadline: 0.25, options: { max: 1 } });
      expect(await cache.set('k', 1)).toBe(false);
      proxy.handshakeDelay = 0;
      expect(await until(() => cache.set('k', 1), 'a new connection', 4000)).toBe(true);
    });

    test('does not fail cachepage check', async () => {
      const result = await quickCli(['check', '--cache', `${(await delayed(600))[0]}?deadline=0.4`]);
      expect(result).toMatchObject({ code: 0, stdout: expect.stringMatching(/^ok /) });
    });
  });
}

describeWith(['redis-server', 'redis-cli', 'openssl'], 'Redis with TLS, by host name', () => {
  test('the name is sent for SNI', async () => {
    const { cert, key } = servers.makeCertificate(dir, 'DNS:localhost');
    const names = [];
    const server = tls.createServer(
      { cert, key },
      (socket) => (names.push(socket.servername), socket.destroy()),
    );
    await once(later(server).listen(0, '127.0.0.1'), 'listening');
    await open(`rediss://localhost:${server.address().port}?family=4`, {
      options: { tls: { ca: cert } },
    }).get('k');
    expect(names).toEqual(['localhost']);
  });

  test.each([
    ['DNS:localhost', true],
    ['IP:127.0.0.1', true],
    ['DNS:other.test', false],
  ])(
    'a cluster with a certificate for %s is trusted: %s',
    async (name, trusted) => {
      const certificate = servers.makeCertificate(dir, name);
      const { members } = later(await servers.startRedisCluster({ certificate }));
      const options = { redisOptions: { tls: { ca: certificate.cert } } };
      const cache = open(`rediss+cluster://localhost:${members[0].port}?family=4`, { options });
      if (!trusted) return expect(cache.delete('k')).rejects.toThrow("does not match certificate's altnames");
      const keys = [...'abcdefghijkl'];
      await cache.setMany(keys.map((key) => [key, 1]));
      expect((await cache.getMany(keys)).size).toBe(keys.length);
    },
    60_000,
  );
});
