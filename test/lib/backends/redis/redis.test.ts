import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { createClient, createClientPool, createCluster } from 'redis';
import { createCache, expireTags } from 'cachepage';
import { backendContract } from 'cachepage/testing';
import { endAfterEach } from '../../../support/backends';
import { ROOT } from '../../../support/processes';
import { makeCertificate, startRedis, tempDir } from '../../../support/servers';
import { describeStores, describeWith } from '../../../support/stores';

const later = endAfterEach();

function describeNodeRedis(title, store, create) {
  describe(`with a node-redis ${title}`, () => {
    let client;
    beforeAll(async () => void (await (client = create()).connect()));
    afterAll(() => client.destroy());

    for (const { name, run } of backendContract(() => ({ backend: client, deadline: 20 }))) test(name, run);

    test('it shares entries with ioredis, and clear() removes their keys', async () => {
      const own = store.open({ backend: client });
      const keys = Array.from({ length: 20 }, (_, index) => `k${index}`);
      const nodes = (store.server.members ?? [store.server]).map(({ url }) =>
        later(new Redis(url), 'disconnect'),
      );
      const stored = async () =>
        (await Promise.all(nodes.map((node) => node.keys(`cp:${store.keyPrefix}:v:*`)))).flat();
      await own.setMany(keys.map((key) => [key, Buffer.from([0xff, 0])]));
      expect([await store.open().get('k1'), (await stored()).length]).toEqual([Buffer.from([0xff, 0]), 20]);
      await own.clear();
      expect(await stored()).toEqual([]);
    });
  });
}

describeStores(['Redis'], (store) => {
  describeNodeRedis('client', store, () => createClient({ url: store.server.url }));
  describeNodeRedis('pool', store, () => createClientPool({ url: store.server.url, RESP: 2 }));

  test("a node-redis client's own prefix is kept", async () => {
    const backend = later(
      await createClient({ url: store.server.url, keyPrefix: 'own:' }).connect(),
      'destroy',
    );
    const cache = store.open({ backend });
    await cache.set('n', 1);
    expect([await cache.incr('n'), await backend.keys('own:*')]).toEqual([2, [expect.stringMatching(/:n$/)]]);
    await cache.clear();
    expect(await backend.keys('own:*')).toEqual([]);
  });

  test('the URL takes db, family, a login and a name for the connection', async () => {
    const admin = later(new Redis(`${store.server.url}/3`), 'disconnect');
    await admin.acl('SETUSER', 'ann', 'on', '>secret', '~*', '+@all');
    const query = 'db=3&family=4&username=ann&password=secret&connectionName=site&connect_timeout=9';
    await store.open({ backend: `redis://localhost:${store.server.port}?${query}` }).set('k', 1);
    expect(await admin.dbsize()).toBe(1);
    expect(await admin.client('LIST')).toMatch(/name=site .* db=3 .* user=ann/);
  });

  describe('with the ACL that the docs give', () => {
    const rules = /^ACL SETUSER (.*)/m.exec(readFileSync(join(ROOT, 'docs/stores.md'), 'utf8'))[1].split(' ');
    let admin;
    beforeAll(() => (admin = new Redis(store.server.url)).acl('SETUSER', ...rules));
    afterAll(() => admin.disconnect());
    const url = () => `${store.server.url.replace('//', '//cachepage:PASSWORD@')}/2`;

    test('every call works, and none is denied', async () => {
      const cache = store.open({ backend: url() });
      await cache.set('n', 1, { tags: ['t'] });
      expect(await cache.lock('job', () => cache.incr('n'))).toBe(2);
      await expireTags('t', { cache });
      expect(await cache.get('n')).toBeUndefined();
      await cache.clear();
      const denied = (await admin.acl('LOG')).map((entry) => entry[entry.indexOf('object') + 1]);
      // ioredis tells the server its version, and carries on if it may not.
      expect(denied.filter((command) => !command.startsWith('client'))).toEqual([]);
    });
  });

  describe("with the user's client, which has a prefix of its own", () => {
    let client;
    beforeAll(
      () => void (client = new Redis({ port: store.server.port, host: '127.0.0.1', keyPrefix: 'app[1]:' })),
    );
    afterAll(() => client.disconnect());

    for (const { name, run } of backendContract(() => ({ backend: client }))) test(name, run);

    test('clear() leaves only foreign keys, and close() leaves the client open', async () => {
      const cache = store.open({ backend: client });
      await client.flushall();
      await Promise.all([client.set('theirs', '1'), cache.set('k', 1)]);
      await cache.clear();
      await cache.close();
      expect(await client.keys('*')).toEqual(['app[1]:theirs']);
    });

    test('the deadline holds, though the client has none', async () => {
      store.server.freeze();
      const value = await store
        .open({ backend: client, deadline: 0.1, onError() {} })
        .get('k', { default: 'miss' });
      store.server.thaw();
      expect(value).toBe('miss');
    });
  });

  test('the path picks a database, and one that does not exist is an error', async () => {
    const inDatabase = (number) => store.open({ backend: `${store.server.url}/${number}`, onError() {} });
    await inDatabase(1).set('k', 1);
    expect([await inDatabase(1).get('k'), await inDatabase(0).get('k')]).toEqual([1, undefined]);
    await expect(inDatabase(99).delete('k')).rejects.toThrow('DB index is out of range');
  });
});

describeStores(['Redis Cluster'], (store) => {
  test('the ACL that the docs give for a cluster is enough', async () => {
    const docs = readFileSync(join(ROOT, 'docs/stores.md'), 'utf8');
    for (const { url } of store.server.members) {
      const admin = later(new Redis(url), 'disconnect');
      for (const [, rules] of docs.matchAll(/^ACL SETUSER (.*)/gm))
        await admin.acl('SETUSER', ...rules.split(' '));
    }
    const cache = store.open({ backend: store.server.url.replace('//', '//cachepage:PASSWORD@') });
    await cache.set('n', 1);
    expect(await cache.incr('n')).toBe(2);
    await cache.clear();
    expect(await cache.get('n')).toBeUndefined();
  });

  test("the user's cluster client works, and clear() reaches every node", async () => {
    const client = new Cluster([{ host: '127.0.0.1', port: store.server.members[0].port }]);
    const cache = store.open({ backend: client });
    const keys = Array.from({ length: 40 }, (_, index) => `k${index}`);
    await cache.setMany(keys.map((key) => [key, 1]));
    expect((await cache.getMany(keys)).size).toBe(40);
    await cache.clear();
    expect(await Promise.all(client.nodes('master').map((node) => node.dbsize()))).toEqual([0, 0, 0]);
    client.disconnect();
  });

  describeNodeRedis('cluster', store, () =>
    createCluster({ rootNodes: [{ url: store.server.members[0].url }] }),
  );
});

describeWith(['redis-server', 'openssl'], 'Redis with TLS and a password', () => {
  test('works with the right ones, and says what is wrong with others', async () => {
    const dir = tempDir();
    const { cert, redisArgs } = makeCertificate(dir, 'IP:127.0.0.1');
    const args = [...redisArgs, '--requirepass', 's3cret'];
    const server = await startRedis({ tls: true, args });
    const open = (password, options = { tls: { ca: cert } }) =>
      createCache({
        backend: server.url.replace('//', `//:${password}@`),
        options,
        deadline: 10,
        onError() {},
      });
    try {
      expect([await open('s3cret').set('k', 1), await open('s3cret').get('k')]).toEqual([true, 1]);
      await expect(open('guess').delete('k')).rejects.toThrow('WRONGPASS');
      await expect(open('s3cret', {}).delete('k')).rejects.toThrow(/self.signed/);
    } finally {
      await server.stop();
      rmSync(dir, { recursive: true });
    }
  });
});
