import { cachePage } from 'cachepage';
import { site, sleep, until } from '../../support/http';
import { inMatrix } from '../../support/matrix';
import { describeStores } from '../../support/stores';

const range = (from, to) => Array.from({ length: to - from }, (_, index) => `k${from + index}`);

describeStores(['file', 'SQLite', 'PostgreSQL'], (store) => {
  afterEach(() => store.open().clear());

  async function fill(cache, keys, timeout = undefined) {
    // File times may be as coarse as a few milliseconds.
    for (const key of keys) await cache.set(key, 1, timeout).then(() => sleep(11));
  }
  const present = async (cache, count) => [...(await cache.getMany(range(0, count))).keys()];

  test.each([
    [3, range(3, 10)],
    [1, ['k9']],
    [0, ['k9']],
  ])('with cullFrequency %d, a full store keeps %j', async (cullFrequency, kept) => {
    const cache = store.open({ maxEntries: 9, cullFrequency });
    await fill(cache, range(0, 10));
    expect(await present(cache, 10)).toEqual(kept);
  });

  test('expired entries go first', async () => {
    const cache = store.open({ maxEntries: 6 });
    await fill(cache, range(0, 4));
    await fill(cache, range(4, 6), 0.005);
    await fill(cache, range(6, 8));
    expect(await present(cache, 8)).toEqual([...range(0, 4), 'k6', 'k7']);
  });

  test.each(
    inMatrix([
      ['long', 3000],
      ['short', 1],
    ]),
  )('the newest pages stay through every cull, with %s headers', async (_, length) => {
    const cache = store.open({ maxEntries: 40 });
    const app = await site(cachePage(60, { cache }), (req, res) =>
      res.set('X-Pad', 'x'.repeat(length)).send('page'),
    );
    const isHit = async (page) => (await app.get(`/blog/${page}`)).cache.startsWith('hit');
    for (let page = 0; page < 25; page++) {
      await until(() => isHit(page));
      if (page > 1) expect([page, await isHit(page - 1), await isHit(page - 2)]).toEqual([page, true, true]);
    }
    expect(await isHit(0)).toBe(false);
  });

  test('a cull frees no lock', async () => {
    const cache = store.open({ maxEntries: 2, cullFrequency: 0 });
    await cache.lock('job', async () => {
      await fill(cache, range(0, 5));
      await expect(cache.lock('job', { blocking: false }, () => 1)).rejects.toThrow('is held');
    });
  });

  test('a large store is culled beside its writes', async () => {
    const cache = store.open({ maxEntries: 600 });
    await cache.setMany(range(0, 900).map((key) => [key, 1]));
    // close() waits for a cull. The write between the two makes up for those that the first could not count.
    await cache.close();
    await cache.set('k899', 1);
    await cache.close();
    const { length } = await present(cache, 900);
    expect(length).toBeGreaterThan(350);
    expect(length).toBeLessThanOrEqual(660);
  });
});
