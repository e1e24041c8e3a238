// What a full memory store keeps.
import fc from 'fast-check';
import { cachePage, createCache, expireTags } from 'cachepage';
import { FrequencyCache } from '../../../../lib/backends/memory/frequency-cache';
import { site, stopClock, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';

const SCALE = inMatrix(10, 2);

const keysOf = (name, count) => Array.from({ length: count }, (_, index) => `${name}${index}`);

/** Reads each key, and sets those that are missing, to values of many sizes. Gives the number of hits. */
async function visit(cache, keys, timeout = 600) {
  let hits = 0;
  for (const [index, key] of keys.entries()) {
    if ((await cache.get(key)) === undefined)
      await cache.set(key, 'x'.repeat((index * 7919) % 1000), timeout);
    else hits++;
  }
  return hits;
}

test.each(inMatrix([[{ maxSize: '1mb' }], [{ maxEntries: 1000 }]]))(
  'popular entries outlast a crawl, with %j',
  async (limits) => {
    const [cache, popular] = [createCache({ backend: 'memory://', ...limits }), keysOf('popular', 600)];
    await visit(cache, [...popular, ...popular]);
    await visit(cache, keysOf('crawled', inMatrix(5000, 2000)));
    expect(await visit(cache, popular)).toBe(600);
  },
);

test('while there is room, entries that were never read are all kept', async () => {
  const [cache, keys] = [createCache({ backend: 'memory://', maxEntries: 1000 }), keysOf('key', 1000)];
  await visit(cache, keys);
  expect(await visit(cache, keys)).toBe(1000);
});

test('new favourites take the place of old ones', async () => {
  const cache = createCache({ backend: 'memory://', maxEntries: 50 * SCALE });
  for (let round = 0; round < 5; round++) await visit(cache, keysOf('old', 50 * SCALE));
  for (let round = 0; round < 5; round++) await visit(cache, keysOf('new', 40 * SCALE));
  expect(await visit(cache, keysOf('new', 40 * SCALE))).toBeGreaterThan(38 * SCALE);
});

test('expired entries give way to new ones, however often they were read', async () => {
  const [pass, cache] = [stopClock(), createCache({ backend: 'memory://', maxEntries: 100 * SCALE })];
  for (let round = 0; round < 3; round++) await visit(cache, keysOf('old', 100 * SCALE), 10);
  pass(11);
  await visit(cache, keysOf('new', 80 * SCALE));
  expect(await visit(cache, keysOf('new', 80 * SCALE))).toBe(80 * SCALE);
});

test('in a full cache, a new page that varies is a hit on its second request, even a large one', async () => {
  const cache = createCache({ backend: 'memory://', maxSize: '100kb' });
  const { get } = await site(cachePage(60, { cache }), (req, res) =>
    res.vary('Accept-Language').send('x'.repeat(Number(req.query.size))),
  );
  for (let round = 0; round < 4; round++) await visit(cache, keysOf('key', 100));
  for (const size of [10, 5000, 40_000, 90_000, 20]) {
    await get(`/?size=${size}`);
    expect([size, (await get(`/?size=${size}`)).cache]).toEqual([size, 'hit']);
  }
});

test('a page that has lain unread comes back whole, and can still be expired', async () => {
  stopClock();
  const cache = createCache({ backend: 'memory://', maxEntries: 30 });
  const { get } = await site(cachePage(60, { cache, compress: true, tags: ['all'] }), (req, res) =>
    res.vary('Accept-Language').set('X-List', ['é', 'b']).send('text '.repeat(500)),
  );
  const gzip = { 'accept-encoding': 'gzip' };
  await until(async () => (await get('/read', gzip)).cache === 'hit');
  const expected = await get('/read', gzip);
  for (const path of ['/unread', '/expired']) await get(path, gzip);
  await until(async () => (await get('/other', gzip)).cache === 'hit');
  await visit(cache, keysOf('key', 10));
  const { rawHeaders, raw } = await get('/unread', gzip);
  expect([rawHeaders, raw]).toEqual([expected.rawHeaders, expected.raw]);
  await expireTags(['all'], { cache });
  expect((await get('/expired', gzip)).cache).toContain('miss');
});

test('whatever is done to it, get follows set, no old value returns, and the limits hold', () => {
  const step = fc.tuple(
    fc.constantFrom('get', 'get', 'set', 'set', 'delete'),
    fc.nat(20),
    fc.integer({ min: 1, max: 60 }),
  );
  const limits = fc.tuple(fc.integer({ min: 50, max: 600 }), fc.integer({ min: 1, max: 25 }));
  fc.assert(
    fc.property(limits, fc.array(step, { maxLength: 200, size: 'max' }), ([maxSize, maxEntries], steps) => {
      const [cache, latest] = [new FrequencyCache(maxSize, maxEntries), new Map()];
      return steps.every(([action, number, size], value) => {
        const key = String(number);
        if (action === 'get') return [undefined, latest.get(key)].includes(cache.get(key));
        latest.delete(key);
        if (action === 'delete') cache.delete(key);
        else if (cache.set(key, value, size) && size <= maxSize) latest.set(key, value);
        else if (size <= maxSize) return false;
        const entries = cache.entries();
        const fits =
          entries.length <= maxEntries && entries.reduce((sum, each) => sum + each.size, 0) <= maxSize;
        return fits && cache.peek(key) === latest.get(key);
      });
    }),
  );
});

test('a full cache keeps a whole batch of new values, and a few new pages at a time', async () => {
  const cache = createCache('locmem://?maxEntries=60');
  const app = await site(cachePage(60, { cache }));
  for (let id = 0; id < 140; id++) await app.get(`/old/${id >> 1}`);
  const keys = Array.from({ length: 15 }, (_, id) => `new${id}`);
  for (const key of keys) await app.get(`/${key}`);
  for (const key of keys) expect((await app.get(`/${key}`)).cache).toBe('hit');
  await cache.setMany(keysOf('value', 35).map((key) => [key, 1]));
  expect((await cache.getMany(keysOf('value', 35))).size).toBe(35);
});
