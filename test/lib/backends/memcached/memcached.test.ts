import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { cachePage, createCache, expirePage } from 'cachepage';
import { CacheCore } from '../../../../lib/cache/core/core';
import { backendOf, proxyTo } from '../../../support/backends';
import { site, times, until } from '../../../support/http';
import { startMemcached, startMemcachedWithLogin, tempDir } from '../../../support/servers';
import { describeStores, describeWith } from '../../../support/stores';

const NO_OP = 0x0a;
const KEYS = Array.from({ length: 300 }, (_, index) => `key${index}`);

describeStores(['memcached'], (store) => {
  test.each([
    [
      'is reset in mid-reply',
      (client, data) => client.write(data.subarray(0, 60), () => client.resetAndDestroy()),
    ],
    ['is closed in mid-reply', (client, data) => client.end(data.subarray(0, 60))],
    ['stalls in mid-reply', (client, data) => client.write(data.subarray(0, 60))],
    ['is closed with no reply', (client) => client.end()],
  ])("after a connection %s, no get has another key's bytes", async (_, tamper) => {
    const proxy = await proxyTo(store.server.port);
    const cache = store.open({ backend: `memcached://127.0.0.1:${proxy.port}`, deadline: 0.5, onError() {} });
    await cache.setMany({ a: 'A'.repeat(500), b: 'B'.repeat(500) });
    proxy.tamper = tamper;
    expect(await cache.get('a')).toBeUndefined();
    expect([await cache.get('b'), await cache.get('a')]).toEqual(['B'.repeat(500), 'A'.repeat(500)]);
    proxy.close();
  });

  test('a write whose reply is lost is not sent again', async () => {
    const proxy = await proxyTo(store.server.port);
    const backend = backendOf(store.open({ backend: `memcached://127.0.0.1:${proxy.port}` }));
    proxy.tamper = (client) => client.resetAndDestroy();
    await expect(backend.swap(store.keyPrefix, undefined, Buffer.from('x'), 9000)).rejects.toThrow();
    expect(proxy.trips).toBe(1);
    proxy.close();
  });

  test('MEMCACHE_* variables are not read', async () => {
    jest.replaceProperty(process, 'env', { ...process.env, MEMCACHE_USERNAME: 'u', MEMCACHE_PASSWORD: 'p' });
    expect(await store.open().set('k', 1)).toBe(true);
  });

  test('the sequence number starts again before it overflows, and its calls still end', async () => {
    const { MemcachedConnection } = require('../../../../lib/backends/memcached/memcached');
    const connection = new MemcachedConnection(
      { host: '127.0.0.1', port: store.server.port },
      {},
      {},
      2 ** 31 - 2,
    );
    const replies = connection.send([
      { opcode: NO_OP, key: '' },
      { opcode: NO_OP, key: '' },
    ]);
    expect((await replies).map(({ header }) => header.opaque)).toEqual([2 ** 31 - 1, 0]);
    connection.destroy();
  });

  test('a large value is stored in pieces, and a lost piece is a miss', async () => {
    const cache = store.open();
    const backend = backendOf(cache);
    const set = jest.spyOn(backend, 'set');
    await cache.set('large', Buffer.alloc(2_500_000, 'a'));
    const pieces = set.mock.calls.map(([key]) => key).filter((key) => key.includes(':c:'));
    expect(pieces).toHaveLength(6);
    await backend.delete(pieces[3]);
    expect([await cache.get('large'), await cache.add('large', 'small')]).toEqual([undefined, true]);
  });

  test('large values that are written at once are never mixed', async () => {
    const caches = [store.open(), store.open()];
    await times(6, async (index) => {
      await caches[index % 2].set('large', Buffer.alloc(1_500_000, index));
      const value = await caches[0].get('large');
      expect(value.equals(Buffer.alloc(1_500_000, value[0]))).toBe(true);
    });
  });
});

describeStores(['three memcached'], (store) => {
  test('losing one server of three loses only its share, of values and of pages', async () => {
    const cache = store.open({ onError() {} });
    const app = await site(cachePage(60, { cache }));
    const paths = KEYS.slice(0, 90).map((key) => `/blog/${key}`);
    const hits = async () =>
      (await Promise.all(paths.map((path) => app.get(path)))).filter((r) => r.cache.startsWith('hit')).length;
    await cache.setMany(KEYS.map((key) => [key, key]));
    await until(async () => (await hits()) === 90);

    const shares = await Promise.all(
      store.server.members.map(({ url }) => store.open({ backend: url }).getMany(KEYS)),
    );
    await store.server.members[0].kill();
    expect([...(await cache.getMany(KEYS)).keys()].sort()).toEqual(
      [...shares[1].keys(), ...shares[2].keys()].sort(),
    );
    expect(shares.map(({ size }) => size > 50)).toEqual([true, true, true]);
    const left = await hits();
    expect(left > 35 && left < 85).toBe(true);
    await expect(expirePage('/blog/key1', { cache })).rejects.toThrow('ECONNREFUSED');
  });
});

test('a fourth server takes about a quarter of the keys, and no other key moves', () => {
  const placesWith = (ports) => {
    const core = new CacheCore(`memcached://${ports.map((port) => `127.0.0.1:${port}`).join(';')}`, 'test');
    return Array.from({ length: 4000 }, (_, index) => core.shardFor(`key${index}`).store.name);
  };
  const three = placesWith([1, 2, 3]);
  const moved = placesWith([4, 3, 2, 1]).filter((name, index) => name !== three[index]);
  expect(new Set(moved)).toEqual(new Set(['memcached://127.0.0.1:4']));
  expect(Math.abs(moved.length - 1000)).toBeLessThan(120);
});

describeWith(['memcached', 'saslpasswd2'], 'other ways to reach memcached', () => {
  let dir, server;
  beforeEach(() => (dir = tempDir()) && undefined);
  afterEach(() => server.stop().then(() => rmSync(dir, { recursive: true })));

  test.each([
    ['a Unix socket', () => ({ socket: join(dir, 'mc.sock') })],
    ['IPv6', () => ({ host: '::1' })],
  ])('%s', async (_, options) => {
    server = await startMemcached(options());
    const cache = createCache(server.url);
    expect([await cache.set('k', 1), await cache.get('k')]).toEqual([true, 1]);
  });

  test('SASL', async () => {
    server = await startMemcachedWithLogin(dir);
    const as = (login) =>
      createCache({ backend: server.url.replace('//', `//${login}`), deadline: 10, onError() {} });
    const cache = as('ann:p%40ss%3Aword@');
    expect([await cache.set('k', 1), await cache.get('k')]).toEqual([true, 1]);
    for (const login of ['ann:wrong@', ''])
      await expect(as(login).delete('k')).rejects.toThrow('authentication failed');
  });
});
