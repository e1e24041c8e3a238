// PostgreSQL when it is locked, read-only, behind PgBouncer, or set up in the app's own way.
import pg from 'pg';
import { backendContract } from 'cachepage/testing';
import { endAfterEach, healthOf } from '../../../support/backends';
import { sleep, times, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { startPgBouncer } from '../../../support/servers';
import { describeStores, describeWith } from '../../../support/stores';

describeStores(['PostgreSQL'], (store) => {
  const later = endAfterEach();
  const pool = (config = {}) => later(new pg.Pool({ connectionString: store.server.url, ...config }), 'end');
  async function connect(config = {}) {
    const client = later(new pg.Client({ connectionString: store.server.url, ...config }), 'end');
    await client.connect();
    return client;
  }

  function testLockedTable(url, owners = ['our', "the app's"]) {
    test.each(owners)('a locked table holds no more connections than %s pool has', async (whose) => {
      const backend = whose === 'our' ? url() : pool({ connectionString: url(), max: 2 });
      const cache = store.open({ backend, options: { max: 2 }, deadline: 0.15, onError() {} });
      await until(() => cache.set('k', 1));
      const [locker, watcher] = [await connect(), await connect()];
      const waiting = async () => (await watcher.query('SELECT FROM pg_locks WHERE NOT granted')).rowCount;
      await locker.query('BEGIN; LOCK TABLE cachepage');
      const counts = [];
      for (let round = 0; round < 15; round++) {
        const calls = times(4, (index) => cache.set(`k${index}`, round));
        await sleep(80);
        counts.push(await waiting());
        await calls;
      }
      expect([1, 2]).toContain(Math.max(...counts));
      if (whose !== 'our')
        expect((await backend.query('SHOW statement_timeout')).rows).toEqual([{ statement_timeout: '0' }]);
      await locker.query('COMMIT');
      expect(await until(() => cache.get('k'))).toBe(1);
    });
  }

  testLockedTable(() => store.server.url);

  describeWith(['pgbouncer'], 'through PgBouncer', () => {
    let bouncer;
    beforeAll(async () => void (bouncer = await startPgBouncer(store.server)));
    afterAll(() => bouncer?.stop());
    for (const { name, run } of backendContract(() => `${bouncer.url}?deadline=20`)) test(name, run);
    testLockedTable(() => bouncer.url, inMatrix(['our', "the app's"]));
  });

  test('a read-only server still reads, and writes resume on a new connection', async () => {
    const admin = await connect();
    const onError = jest.fn();
    await store.open().setMany({ k: 1, other: 1 });
    await admin.query('ALTER ROLE cache SET default_transaction_read_only = on');
    const cache = store.open({ onError });
    try {
      for (let i = 0; i < 5; i++) expect(await cache.set('k', 2)).toBe(false);
      expect([await cache.get('k'), await cache.get('other')]).toEqual([undefined, 1]);
      expect(healthOf(cache)).toEqual({ healthy: false, writable: false });
      expect(onError.mock.calls[0][0].message).toContain('read-only');
    } finally {
      // Connections that are open stay read-only, as those to a former primary do.
      await admin.query('ALTER ROLE cache RESET default_transaction_read_only');
    }
    await until(() => healthOf(cache).healthy);
    expect(await until(() => cache.set('k', 2))).toBe(true);
  });

  describe.each(
    inMatrix([
      ['a pool', pool],
      ['a client', connect],
    ]),
  )('with %s', (_, make) => {
    test.each([
      ['its own parsers', { types: { getTypeParser: () => () => 'parsed' } }],
      ['binary', { binary: true }],
      ['escaped bytes', { options: '-c bytea_output=escape' }],
      ['repeatable read', { options: '-c default_transaction_isolation=repeatable\\ read' }],
      ['serializable', { options: '-c default_transaction_isolation=serializable' }],
    ])('that has %s, values, counters and culls work', async (__, config) => {
      const caches = await times(4, async () => store.open({ backend: await make(config) }));
      const bytes = Buffer.from([0xff, 0, 0x80, 0x5c]);
      await caches[0].set('bytes', bytes);
      await caches[0].set('n', 0);
      await times(4, async (index) => {
        for (let i = 0; i < 10; i++) await caches[index].incr('n');
      });
      expect([await caches[1].get('bytes'), await caches[1].get('n')]).toEqual([bytes, 40]);
      await store.open({ backend: await make(config), maxEntries: 1 }).set('last', 1);
      expect([await caches[1].has('bytes'), await caches[1].has('last')]).toEqual([false, true]);
    });
  });

  test.each([
    ['client', connect],
    ['pool', pool],
  ])("a slow read leaves the app's %s in pipeline mode unharmed", async (_, make) => {
    const [backend, locker, lost] = [await make({ pipeline: true }), await connect(), jest.fn()];
    backend.on('error', lost);
    const cache = store.open({ backend, deadline: 0.2, onError() {} });
    await until(() => cache.set('k', 1));
    await locker.query('BEGIN; LOCK TABLE cachepage');
    expect(await cache.get('k')).toBeUndefined();
    const own = backend.query('SELECT 1 AS one');
    await sleep(100);
    await locker.query('COMMIT');
    expect([(await own).rows, await until(() => cache.get('k'))]).toEqual([[{ one: 1 }], 1]);
    expect(lost).not.toHaveBeenCalled();
  });

  test("the URL's options reach the server", async () => {
    const admin = await connect();
    await admin.query('CREATE SCHEMA other; CREATE TABLE other.cachepage (LIKE cachepage INCLUDING ALL)');
    await store
      .open({ backend: `${store.server.url}?options=-c%20search_path%3Dother&connect_timeout=9` })
      .set('k', 1);
    expect((await admin.query('SELECT FROM other.cachepage')).rowCount).toBe(1);
  });

  test('a cull on a full disk leaves alone a lock that is renewed at that moment', async () => {
    const [client, renewer, watcher] = [await connect(), await connect(), await connect()];
    const full = Object.assign(new Error('could not write to the log'), { code: '53100' });
    const isTooLarge = ({ text }) => text.startsWith('DELETE') && !text.includes('LIMIT');
    const query = (config) => (isTooLarge(config) ? Promise.reject(full) : client.query(config));
    await renewer.query("INSERT INTO cachepage VALUES ('cp-lock:renewed', 0, 1, '')");
    await renewer.query("BEGIN; UPDATE cachepage SET expires_at = NULL WHERE cache_key = 'cp-lock:renewed'");
    const write = store.open({ backend: { query }, maxEntries: 500, deadline: 20 }).set('k', 1);
    await until(async () => (await watcher.query('SELECT FROM pg_locks WHERE NOT granted')).rowCount);
    await renewer.query('COMMIT');
    await write;
    const { rowCount } = await watcher.query("DELETE FROM cachepage WHERE cache_key = 'cp-lock:renewed'");
    expect(rowCount).toBe(1);
  });

  test('one entry with many tags does not make a cull read more of the others', async () => {
    const client = await connect();
    await client.query('DELETE FROM cachepage');
    const cache = store.open();
    await cache.set('tagged', 1, { tags: ['a', 'b', 'c'].map((letter) => letter.repeat(5000)) });
    await cache.set('large', Buffer.alloc(100_000));
    const rows = [];
    async function query(config) {
      const result = await client.query(config);
      rows.push(...result.rows.filter((row) => row.head));
      return result;
    }
    await store.open({ backend: { query }, maxEntries: 2 }).set('k', 1);
    const bytesRead = (name) =>
      Math.max(...rows.filter((row) => row.cache_key.endsWith(name)).map((row) => row.head.length / 2));
    expect(bytesRead(':tagged')).toBeGreaterThan(15_000);
    expect(bytesRead(':large')).toBe(1024);
  });
});
