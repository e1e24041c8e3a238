import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { cacheMiddleware, createCache, expirePage, expireTags, flushCaches } from 'cachepage';
import { MemoryBackend } from '../../../lib/backends/memory/memory';
import { gate, site, sleep, stopClock } from '../../support/http';
import { tempDir } from '../../support/servers';

/** A cache whose store takes a moment for each change, and counts those that are under way. */
function slowCache() {
  const memory = new MemoryBackend();
  const state = { underWay: 0, ended: 0 };
  const slow =
    (method) =>
    async (...args) => {
      state.underWay++;
      await sleep(5);
      state.underWay--;
      state.ended++;
      return memory[method](...args);
    };
  const backend = {
    getMany: (keys) => memory.getMany(keys),
    set: slow('set'),
    swap: slow('swap'),
    delete: slow('delete'),
  };
  return Object.assign(state, { cache: createCache({ backend, deadline: 10 }) });
}

describe('flushCaches', () => {
  test('waits for the save of a page', async () => {
    const store = slowCache();
    const flushed = gate();
    const app = await site(cacheMiddleware({ cache: store.cache }), (req, res) => {
      res.send('page');
      flushed.open(
        once(res, 'finish')
          .then(flushCaches)
          .then(() => store.underWay),
      );
    });
    await app.get();
    expect([await flushed, (await app.get()).cache]).toEqual([0, 'hit']);
  });

  test('waits for a background render', async () => {
    const advance = stopClock();
    const app = await site(cacheMiddleware({ timeout: 1, staleWhileRevalidate: 60 }), (req, res, n) =>
      setTimeout(() => res.send(`render ${n}`), n === 2 ? 100 : 0),
    );
    await app.get();
    advance(2);
    await app.get();
    await flushCaches();
    expect(await app.get()).toMatchObject({ text: 'render 2', cache: 'hit' });
  });

  test.each([
    ['set', (cache) => cache.set('k', 2, { tags: ['t'] })],
    ['setMany', (cache) => cache.setMany({ a: 1, b: 2 })],
    ['add', (cache) => cache.add('other', 1)],
    ['touch', (cache) => cache.touch('k', 5)],
    ['incr', (cache) => cache.incr('k')],
    ['incrVersion', (cache) => cache.incrVersion('k')],
    ['delete', (cache) => cache.delete('k')],
    ['deleteMany', (cache) => cache.deleteMany(['k'])],
    ['clear', (cache) => cache.clear()],
    ['expirePage', (cache) => expirePage('/', { cache })],
    ['expireTags', (cache) => expireTags('t', { cache })],
  ])('waits for a call of %s that nobody awaits', async (_, call) => {
    const { cache } = slowCache();
    await cache.set('k', 1);
    let hasEnded = false;
    call(cache).then(() => (hasEnded = true));
    await flushCaches();
    expect(hasEnded).toBe(true);
  });

  test('waits for the purge that follows a write', async () => {
    let purges = 0;
    const cache = createCache({ backend: 'memory://', cdn: { purge: () => sleep(30).then(() => purges++) } });
    const app = await site(cacheMiddleware({ cache }));
    await app.send('POST');
    await flushCaches();
    expect(purges).toBe(1);
    await cache.close();
  });

  test('resolves when the work fails, and while new work keeps coming', async () => {
    const { cache } = slowCache();
    let isBusy = true;
    const writer = (async () => {
      while (isBusy) await cache.set('k', 1);
    })();
    const failing = expect(cache.incr('missing')).rejects.toThrow('was not found');
    await flushCaches();
    isBusy = false;
    await Promise.all([writer, failing]);
  });
});

test('under fake timers, a file store answers and a wait for a lock ends', async () => {
  const dir = tempDir();
  const cache = createCache(String(pathToFileURL(dir)));
  jest.useFakeTimers();
  try {
    await cache.set('k', 1, 60);
    expect(await cache.get('k')).toBe(1);
    jest.advanceTimersByTime(61_000);
    expect(await cache.get('k')).toBeUndefined();
    const inner = () => cache.lock('k', { blockingTimeout: 0.02 }, () => 1);
    await expect(cache.lock('k', inner)).rejects.toThrow('is held');
    await flushCaches();
  } finally {
    jest.useRealTimers();
    await cache.close();
    rmSync(dir, { recursive: true });
  }
});
