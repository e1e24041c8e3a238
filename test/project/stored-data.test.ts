// The samples in test/fixtures were written by the release that introduced their format. They never change.
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Pool } from 'pg';
import {
  cacheDashboard,
  cacheFragment,
  cachePage,
  createCache,
  expirePrefix,
  expireTags,
  makeTemplateFragmentKey,
} from 'cachepage';
import { MapBackend } from '../../examples/custom-backend';
import { MemcachedConnection } from '../../lib/backends/memcached/memcached';
import { logIn } from '../../lib/cache/expiry/expiry-log';
import { decodeRecord, Kind } from '../../lib/common/record';
import figures from '../fixtures/dashboard-v1.json';
import records from '../fixtures/records-v1.json';
import recordsWithHoles from '../fixtures/records-with-holes-v1.json';
import recordsWithInputs from '../fixtures/records-with-inputs-v1.json';
import row from '../fixtures/table-v1.json';
import { doing, site, stopClock } from '../support/http';
import { describeStores } from '../support/stores';

const FILES = join(__dirname, '../fixtures/files-v1');
const decoded = (file) => Object.entries(file).map(([key, text]) => [key, Buffer.from(text, 'base64')]);
const [samples, samplesWithHoles, samplesWithInputs] = [
  { ...records, ...figures },
  recordsWithHoles,
  recordsWithInputs,
].map(decoded);

async function restored(change = (bytes) => bytes, from = samples) {
  stopClock(Date.parse('2026-01-01T00:00:30Z'));
  const backend = new MapBackend();
  for (const [key, bytes] of from) await backend.set(key, change(bytes), Infinity);
  return createCache({ backend, keyPrefix: 'site', validateKey() {} });
}

describe('format 1', () => {
  test('has a sample of every kind of record', () => {
    expect(
      new Set(
        [...samples, ...samplesWithHoles, ...samplesWithInputs].flatMap(
          ([key, bytes]) => decodeRecord(key, bytes)?.kind ?? [],
        ),
      ),
    ).toEqual(new Set(Object.values(Kind)));
  });

  test('its values, fragments, locks and log open', async () => {
    const cache = await restored();
    const { date, map, bytes } = await cache.get('rich');
    expect([+date, map.get(1), String(bytes)]).toEqual([0, 2n, 'abc']);
    expect((await cache.getEntry('a key with spaces, é', { version: 2 })).expiresAt).toEqual(
      new Date('2026-01-01T01:00:00Z'),
    );
    expect(await cache.get(makeTemplateFragmentKey('sidebar', ['ann', 7]))).toBe('<b>ann</b>');
    expect(await cache.get('large')).toBe('x'.repeat(900));
    await expect(cache.lock('job', { blocking: false }, () => 1)).rejects.toThrow('is held');
    const { shards } = cache.core();
    expect(logIn(await shards[0].tracker.log.read()).count).toBe(1);
    await expireTags('post:7', { cache });
    expect(await cache.has('rich')).toBe(false);
  });

  test("a process's figures are added to the dashboard's", async () => {
    const app = await site(cacheDashboard({ authorize: () => true, cache: await restored() }));
    const { processes, routes } = JSON.parse((await app.get('/?part=stats')).text);
    expect(processes).toHaveLength(2);
    expect(routes['(no route)'].causes).toContainEqual({ reason: 'cookie', name: 'cookie:sample', count: 1 });
  });

  test('its pages are hits, and can be expired', async () => {
    const cache = await restored();
    const app = await site(cachePage(60, { cache }));
    const get = (path, coding = 'identity') =>
      app.get(path, { host: 'site.test', 'accept-language': 'de', 'accept-encoding': coding });
    for (const coding of ['br', 'gzip']) {
      const headers = { 'content-encoding': coding, 'content-type': 'text/plain', age: '30' };
      expect(await get('/blog/plain', coding)).toMatchObject({
        cache: 'hit',
        text: 'page '.repeat(220),
        headers,
      });
    }
    expect(await get('/blog/varied')).toMatchObject({ cache: 'hit', text: 'Hallo' });
    await expirePrefix('/blog', { cache });
    expect((await get('/blog/plain')).text).toBe('render 1');
  });

  async function withInputs(from) {
    const cache = await restored(undefined, from);
    const holes = { greet: (req, res, word) => `${word} Ann` };
    const app = await site(
      [doing((req) => (req.theme = 'dark')), cachePage(60, { cache, autoVary: true, holes })],
      async (req, res) => res.send(await cacheFragment('menu', { using: cache }, () => 'rendered')),
    );
    return (size, coding = 'identity') =>
      app.get('/blog/dynamic', {
        host: 'site.test',
        cookie: 'sid=ann',
        'x-size': size,
        'accept-encoding': coding,
      });
  }

  test('its page with inputs and holes opens', async () => {
    const get = await withInputs(samplesWithInputs);
    const text = `<nav>Hello Ann</nav>dark large ${'page '.repeat(220)}`;
    expect([await get('large'), await get('large', 'gzip'), await get('small')]).toMatchObject([
      { cache: 'hit', text },
      { cache: 'hit', text, headers: { 'content-encoding': 'gzip' } },
      { text: 'rendered' },
    ]);
  });

  test('a page whose inputs were guessed at is a miss, and a fragment with a hole opens', async () => {
    const get = await withInputs(samplesWithHoles);
    expect((await get('large')).text).toBe('<nav>Hello Ann</nav>');
  });

  describeStores(['file'], (store) => {
    test('its file opens', async () => {
      cpSync(FILES, store.server.url.replace('file://', ''), { recursive: true });
      expect(await store.open({ keyPrefix: 'site' }).get('kept')).toBe('in a file');
    });
  });

  describeStores(['memcached'], (store) => {
    test("its item opens, which has a file's bytes", async () => {
      const cache = store.open({ keyPrefix: 'site' });
      const connection = new MemcachedConnection({ host: '127.0.0.1', port: store.server.port }, {}, {});
      const value = readFileSync(join(FILES, readdirSync(FILES)[0]));
      await connection.send([{ opcode: 1, key: 'cp:site:v:1:kept', extras: Buffer.alloc(8), value }]);
      connection.destroy();
      expect(await cache.get('kept')).toBe('in a file');
    });
  });

  describeStores(['PostgreSQL'], (store) => {
    test('its row opens', async () => {
      const pool = new Pool({ connectionString: store.server.url });
      await pool.query(
        'CREATE TABLE v1 (cache_key TEXT PRIMARY KEY, written_at BIGINT NOT NULL, expires_at BIGINT, value BYTEA NOT NULL)',
      );
      await pool.query('INSERT INTO v1 VALUES ($1, $2, $3, $4)', [
        row.cache_key,
        row.written_at,
        row.expires_at,
        Buffer.from(row.value, 'hex'),
      ]);
      await pool.end();
      const cache = store.open({ keyPrefix: 'site', table: 'v1' });
      expect([await cache.get('kept'), await cache.set('kept', 2)]).toEqual(['in a table', true]);
    });
  });
});

test.each([
  ['of a later format', (bytes) => Buffer.from(bytes).fill(2, 1, 2)],
  ['that are damaged', (bytes) => bytes.subarray(0, -1)],
  ['of another key', () => samples.find(([key]) => key.includes('sidebar'))[1]],
])('records %s are misses, and are replaced', async (_, change) => {
  const cache = await restored(change);
  const app = await site(cachePage(60, { cache }));
  const get = async () =>
    (await app.get('/blog/varied', { host: 'site.test', 'accept-language': 'de' })).text;
  expect([await cache.get('rich'), await cache.add('rich', 1), await cache.get('rich')]).toEqual([
    undefined,
    true,
    1,
  ]);
  expect([await get(), await get()]).toEqual(['render 1', 'render 1']);
});
