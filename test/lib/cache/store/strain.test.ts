// Stores that are full, failing or flooded: expiries still count, and no work piles up.
import { execFileSync } from 'node:child_process';
import {
  addCacheTags,
  cacheMiddleware,
  cachePage,
  createCache,
  expirePage,
  expirePrefix,
  expireTags,
  getCacheStats,
} from 'cachepage';
import { backendOf, watched } from '../../../support/backends';
import { gate, sleep, site, times, until, withHeaders } from '../../../support/http';
import { inMatrix, onlyInMatrix } from '../../../support/matrix';
import { worker } from '../../../support/processes';
import { findProgram } from '../../../support/servers';
import { describeStores, SHARED } from '../../../support/stores';

const FAILED = { code: 'CACHEPAGE_STORE_FAILED' };
const EXPIRIES = Object.entries({
  expirePage: (cache) => expirePage('/blog/7', { cache }),
  expirePrefix: (cache) => expirePrefix('/blog', { cache }),
  expireTags: (cache) => expireTags(['a', 'b', 'c', '/blog/7'], { cache }),
  clear: (cache) => cache.clear(),
});
const onError = () => {};
const isWrite = (method) => method === 'set' || method === 'swap';
const fill = (app, path) => until(async () => (await app.get(path)).cache === 'hit');
const keysOf = (count) => Array.from({ length: count }, (_, index) => `k${index}`);

/** Each page is tagged with its path, and says what `data` was when it was rendered. */
async function blog(cache) {
  const app = await site(cachePage(600, { cache }), (req, res) => {
    addCacheTags(res, req.path);
    res.send(app.data);
  });
  app.data = 'old';
  await fill(app, '/blog/7');
  app.data = 'new';
  return app;
}

/** A cache whose calls fail while `faults.when` says so. */
function faulty(backend, open = createCache) {
  const faults = { when: () => false };
  const before = (method, ...args) => {
    if (faults.when(method, ...args)) throw new Error('refused');
  };
  return { faults, cache: open({ backend: watched(backend, before), onError }) };
}

describeStores(
  SHARED.filter((name) => name !== 'three memcached'),
  (store) => {
    const open = () => faulty(backendOf(store.open()), store.open);

    test.each(EXPIRIES)('%s works with deletes alone', async (_, expire) => {
      const { cache, faults } = open();
      const [app, elsewhere] = [await blog(cache), await site(cachePage(600, { cache: store.open() }))];
      faults.when = isWrite;
      await expire(cache);
      expect((await app.get('/blog/7')).text).toBe('new');
      expect((await elsewhere.get('/blog/7', { host: `127.0.0.1:${app.port}` })).text).toBe('render 1');
    });

    test.each(EXPIRIES)(
      'a failed %s hides its pages here, and is repeated for the others',
      async (_, expire) => {
        const { cache, faults } = open();
        const [app, elsewhere] = [await blog(cache), await site(cachePage(600, { cache: store.open() }))];
        const seenElsewhere = async () =>
          (await elsewhere.get('/blog/7', { host: `127.0.0.1:${app.port}` })).text;
        faults.when = () => true;
        await expect(expire(cache)).rejects.toMatchObject(FAILED);
        // Reads are back, so the old page is within reach, but the repeat cannot succeed yet.
        faults.when = (method) => method !== 'getMany';
        await until(async () => !(await app.get('/other')).cache.includes('store-error'));
        expect([(await app.get('/blog/7')).text, await seenElsewhere()]).toEqual(['new', 'old']);
        faults.when = () => false;
        await until(async () => (await seenElsewhere()) !== 'old');
        await fill(app, '/blog/7');
      },
    );

    test('a failed delete hides its value, is repeated, and spares a value that is set later', async () => {
      const [{ cache, faults }, elsewhere] = [open(), store.open()];
      await cache.setMany({ gone: 1, again: 1 });
      faults.when = (method) => method === 'delete';
      await expect(cache.deleteMany(['gone', 'again'])).rejects.toMatchObject(FAILED);
      expect([await cache.get('gone'), await elsewhere.get('gone')]).toEqual([undefined, 1]);
      await until(() => cache.set('again', 2));
      faults.when = () => false;
      await until(async () => !(await elsewhere.has('gone')));
      expect(await until(() => cache.get('again'))).toBe(2);
    });

    test('a tagged page is stored though 300 other paths are expired during its render', async () => {
      const [cache, finish] = [store.open(), gate()];
      const app = await site(cachePage(600, { cache }), async (req, res, n) => {
        await finish;
        addCacheTags(res, 'late');
        res.send(`render ${n}`);
      });
      const first = app.get();
      await until(() => app.renders === 1);
      const rivals = [cache, store.open(), store.open(), store.open()];
      await times(300, (n) => expirePage(`/other/${n}`, { cache: rivals[n % 4] }));
      finish.open();
      await first;
      await fill(app, '/');
      expect(app.renders).toBe(1);
    });

    test('a large getMany finds everything, with few keys under way at a time', async () => {
      const real = backendOf(store.open());
      let [underWay, most] = [0, 0];
      const getMany = (keys) => {
        most = Math.max(most, (underWay += keys.length));
        return real.getMany(keys).finally(() => (underWay -= keys.length));
      };
      const cache = store.open({ backend: { ...watched(real), getMany } });
      const keys = keysOf(inMatrix(4000, 1500));
      const present = keys.filter((_, index) => index % 100 === 99);
      await cache.setMany(new Map(present.map((key) => [key, key])));
      expect([...(await cache.getMany(keys)).values()]).toEqual(present);
      expect((await Promise.all(keys.map((key) => cache.get(key)))).filter(Boolean)).toEqual(present);
      expect(most).toBeLessThanOrEqual(1000);
    });
  },
);

describeStores(['Redis'], (store) => {
  const configure = (...args) =>
    execFileSync(findProgram('redis-cli'), ['-p', String(store.server.port), 'config', 'set', ...args]);

  test.each(EXPIRIES)('%s works at maxmemory', async (_, expire) => {
    const cache = store.open({ onError });
    const app = await blog(cache);
    configure('maxmemory', '1');
    try {
      expect(await cache.set('k', 1)).toBe(false);
      await expire(cache);
      expect((await app.get('/blog/7')).text).toBe('new');
    } finally {
      configure('maxmemory', '0');
    }
    await fill(app, '/blog/7');
    expect((await app.get('/blog/7')).text).toBe('new');
  });

  onlyInMatrix(() => {
    test('200 expiries a second from four processes leave a slow, tagged page storable', async () => {
      const app = await site(cachePage(600, { cache: store.open() }), async (req, res) => {
        await sleep(300);
        addCacheTags(res, req.path);
        res.send('page');
      });
      const workers = await times(4, () => worker(store.config()));
      const expiring = Promise.all(workers.map(({ call }) => call('keepExpiring', 6)));
      for (const path of ['/a', '/b', '/c']) await app.get(path);
      await expiring;
      for (const path of ['/a', '/b', '/c']) await fill(app, path);
      expect(app.renders).toBe(3);
    });
  });
});

describe('with a backend of the app', () => {
  const inMemory = () => backendOf(createCache('memory://'));

  test.each([
    ['paths', (cache, n) => expirePage(`/${'long'.repeat(250)}/${n}`, { cache }), 1],
    [
      'tags',
      (cache, n) =>
        expireTags(
          keysOf(8).map((key) => `${key}.${n}`),
          { cache },
        ),
      undefined,
    ],
  ])('too many failed expiries of %s expire more, never less', async (_, expire, value) => {
    const backend = inMemory();
    const { cache, faults } = faulty(backend);
    const app = await blog(cache);
    await cache.set('value', 1);
    faults.when = () => true;
    for (let n = 0; n < 1300; n++) await expire(cache, n).catch(onError);
    const deleted = [];
    faults.when = (method, key) => void (method === 'delete' && deleted.push(key));
    await fill(app, '/blog/7');
    expect([(await app.get('/blog/7')).text, await cache.get('value')]).toEqual(['new', value]);
    expect(deleted.length).toBeLessThan(500);
  });

  test('each batch of a getMany has its own deadline', async () => {
    jest.useFakeTimers({ doNotFake: ['nextTick'] });
    try {
      // A server that answers one call after another, each in a fifth of the deadline.
      let [line, slow] = [Promise.resolve(), false];
      const wait = () => slow && (line = line.then(() => new Promise((done) => setTimeout(done, 200))));
      const errors = [];
      const backend = watched(inMemory(), wait);
      const cache = createCache({ backend, deadline: 1, onError: (error) => errors.push(error) });
      // In steps, because batches leave by the real clock.
      const after = async (call) => {
        let hasEnded = false;
        Promise.allSettled([call]).then(() => (hasEnded = true));
        while (!hasEnded) await jest.advanceTimersByTimeAsync(50);
        return call;
      };
      await after(cache.setMany({ k0: 1, k4999: 2 }));
      slow = true;
      expect([[...(await after(cache.getMany(keysOf(5000)))).values()], errors]).toEqual([[1, 2], []]);
    } finally {
      jest.useRealTimers();
    }
  });

  test('saves that a slow store cannot keep up with are dropped as busy', async () => {
    const resume = gate();
    let slow = false;
    const backend = watched(inMemory(), (method) => slow && isWrite(method) && resume);
    const cache = createCache({ backend, deadline: 20 });
    const app = await site(cacheMiddleware({ cache }), withHeaders({ Vary: 'User-Agent' }));
    await fill(app, '/');
    slow = true;
    const dropped = () => getCacheStats().refusals.busy ?? 0;
    const before = dropped();
    for (let n = 0; n < 100; n++) await app.get('/', { 'user-agent': `agent ${n}` });
    expect(dropped() - before).toBe(36);
    resume.open();
    await until(async () => (await app.get('/', { 'user-agent': 'later' })).cache === 'hit');
  });
});
