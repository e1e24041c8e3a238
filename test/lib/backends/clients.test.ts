// A client that an app hands to a cache either works, or is refused when the cache is configured.
import { promisify } from 'node:util';
import mysql from 'mysql2';
import { createClient } from 'redis';
import { createCache } from 'cachepage';
import { backendContract } from 'cachepage/testing';
import { backendOf, endAfterEach } from '../../support/backends';
import { describeWithClients, requireClient } from '../../support/clients';
import { describeStores } from '../../support/stores';

const later = endAfterEach();
const configuring = (backend) => () => createCache({ backend });

function describeDatabase(open) {
  let backend;
  beforeAll(() => backendOf(createCache({ backend: (backend = open()) })).createTable());
  afterAll(() => backend.close());
  for (const { name, run } of backendContract(() => ({ backend, deadline: 20 }))) test(name, run);

  test('a full table is culled', async () => {
    const cache = createCache({ backend, maxEntries: 3, deadline: 20 });
    const keys = [...'abcdefgh'];
    for (const key of keys) await cache.set(key, key);
    expect([await cache.get('h'), (await cache.getMany(keys)).size <= 3]).toEqual(['h', true]);
  });
}

test("a MySQL pool is not taken for PostgreSQL's", () => {
  expect(configuring(later(mysql.createPool({}), 'end'))).toThrow('a client of Redis, PostgreSQL or SQLite');
});

test("node-redis's legacy() is refused", () => {
  expect(configuring(createClient().legacy())).toThrow('a client that returns promises');
});

// Node 20 has no SQLite of its own.
const sqlite = process.getBuiltinModule?.('node:sqlite');
(sqlite ? describe : describe.skip)('node:sqlite with returnArrays and readBigInts', () =>
  describeDatabase(() => new sqlite.DatabaseSync(':memory:', { returnArrays: true, readBigInts: true })),
);

describeWithClients('with other clients', () => {
  describe('libsql', () => describeDatabase(() => new (requireClient('libsql'))(':memory:')));

  test('sqlite3 is refused, and can still be closed', async () => {
    const database = new (requireClient('sqlite3').Database)(':memory:');
    expect(configuring(database)).toThrow(
      /^createCache: backend is an asynchronous .* give a sqlite:\/\/ URL/,
    );
    await promisify(database.close).call(database);
  });

  test("libsql's promise API is refused", () => {
    const database = later(new (requireClient('libsql/promise'))(':memory:'));
    expect(configuring(database)).toThrow('asynchronous SQLite database');
  });

  describeStores(['Redis'], (store) => {
    test('node-redis 4 in legacyMode is refused, and its v4 works', async () => {
      const client = requireClient('redis4').createClient({ url: store.server.url, legacyMode: true });
      expect(configuring(client)).toThrow(/^createCache: backend is a Redis client .* give client\.v4/);
      await client.connect();
      const cache = store.open({ backend: later(client, 'disconnect').v4 });
      await cache.set('n', 1);
      expect(await cache.incr('n')).toBe(2);
      await cache.clear();
      expect(await cache.get('n')).toBeUndefined();
    });
  });

  describeStores(['Redis Cluster'], (store) => {
    test('a cluster of node-redis 4 in legacyMode is refused', async () => {
      // It can ask for its slots only through a root node that is not in legacyMode.
      const rootNodes = [{ url: `redis://127.0.0.1:${store.server.members[0].port}`, legacyMode: false }];
      const cluster = requireClient('redis4').createCluster({ rootNodes, defaults: { legacyMode: true } });
      await cluster.connect();
      expect(configuring(later(cluster, 'disconnect'))).toThrow('a Redis client that takes callbacks');
    });
  });
});
