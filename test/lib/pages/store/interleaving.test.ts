// Seeded runs of requests, slow renders, aborts, changes, expiries and evictions, through two clients of one store.
import fc from 'fast-check';
import {
  addCacheTags,
  cacheFragment,
  cacheMiddleware,
  expirePage,
  expirePrefix,
  expireTags,
} from 'cachepage';
import { coreResolver } from '../../../../lib/cache/registry';
import { recordedBytes } from '../../../../lib/pages/response/recording';
import { rendersOf } from '../../../../lib/pages/render/coalescer';
import { backendOf, watched } from '../../../support/backends';
import { site, sleep, until } from '../../../support/http';
import { inMatrix, SEEDS } from '../../../support/matrix';
import { describeStores } from '../../../support/stores';

const PAGES = ['path', 'prefix', 'late', 'fragment', 'loaded', 'ahead'];

const step = fc.record({
  action: fc.constantFrom(
    'request',
    'request',
    'request',
    'request',
    'request',
    'request',
    'abort',
    'change',
    'evict',
    'pause',
  ),
  page: fc.constantFrom(...PAGES),
  client: fc.nat(1),
  number: fc.nat(1000),
});

const EXPIRE = {
  path: (cache) => expirePage('/path/page', { cache }),
  prefix: (cache) => expirePrefix('/prefix', { cache }),
  late: (cache) => expireTags('late', { cache }),
  fragment: (cache) => expireTags('fragment', { cache }),
  loaded: (cache) => expireTags('loaded', { cache }),
  ahead: (cache) => expireTags('ahead', { cache }),
};

describeStores(['memory', 'file', 'SQLite', 'PostgreSQL', 'memcached', 'Redis'], (store) => {
  test.each(SEEDS)(
    'no request that starts after an expiry sees older data (seed %d)',
    async (seed) => {
      const steps = fc.sample(step, { seed, numRuns: inMatrix(700, 150), unbiased: true });
      const jitter = fc.sample(fc.nat(9), { seed, numRuns: 997, unbiased: true });
      let draws = 0;
      const draw = () => jitter[draws++ % jitter.length];

      const real = backendOf(store.open());
      const writes = jest.spyOn(real, store.name === 'memory' ? 'setObject' : 'set');
      const swaps = jest.spyOn(real, 'swap');
      // A backend object for each client, so that nothing in this process tells one of the other's expiries.
      const open = () =>
        store.name === 'memory'
          ? store.open()
          : store.open({ backend: watched(real, () => draw() > 6 && sleep(draw() / 3)) });
      const caches = [open(), open()];

      const data = Object.fromEntries(PAGES.map((page) => [page, 0]));
      const expired = { ...data };
      const slowly = (page) => ((value) => sleep(draw() * 2).then(() => String(value)))(data[page]);
      const apps = await Promise.all(
        caches.map((cache) =>
          site(
            [
              async (req, res, next) => {
                const load = () => slowly('ahead');
                if (req.path === '/ahead/page')
                  req.ahead = await cache.getOrSet('ahead', load, { tags: 'ahead' });
                if (req.ahead || req.headers['x-leaves']) await sleep(draw());
                next();
              },
              cacheMiddleware({ cache, timeout: 0.15, staleWhileRevalidate: 60, maxWait: 1 }),
            ],
            async (req, res) => {
              const page = req.path.split('/')[1];
              const inner = () =>
                cacheFragment('inner', { using: cache, tags: 'fragment' }, () => slowly(page));
              let body = await (page === 'fragment'
                ? cacheFragment('outer', { using: cache }, inner)
                : (req.ahead ?? slowly(page)));
              if (page === 'loaded')
                body = await cacheFragment('loaded', { using: cache, tags: 'loaded' }, () => body);
              if (page === 'late') addCacheTags(res, 'late');
              res.vary(page === 'prefix' ? 'X-V' : []).end(body);
            },
          ),
        ),
      );

      const wrong = [];
      let hits = 0;
      const actions = {
        async request({ page, client, number }) {
          const floor = expired[page];
          const reply = await apps[client].get(`/${page}/page`, { host: 'site.test', 'x-v': number % 2 });
          if (!(Number(reply.text) >= floor))
            wrong.push({ page, floor, text: reply.text, cache: reply.cache });
          if (reply.cache.startsWith('hit')) hits++;
        },
        async abort({ page, client, number }) {
          const request = apps[client].get(`/${page}/page`, {
            host: 'site.test',
            'x-v': number % 2,
            'x-leaves': 1,
          });
          await sleep(number % 15);
          request.abort();
        },
        async change({ page, client }) {
          const version = ++data[page];
          await EXPIRE[page](caches[client]);
          expired[page] = Math.max(expired[page], version);
        },
        async evict({ number }) {
          const keys = [...new Set([...writes.mock.calls, ...swaps.mock.calls].map(([key]) => key))];
          const key = keys[number % keys.length];
          if (key) await (store.name === 'memory' ? real.deleteObject(key) : real.delete(key));
        },
      };
      const underWay = new Set();
      for (const each of steps) {
        if (each.action === 'pause') await sleep(each.number % 12);
        else {
          const running = actions[each.action](each).then(() => underWay.delete(running));
          underWay.add(running);
          if (underWay.size >= 8) await Promise.race(underWay);
        }
      }
      await Promise.all(underWay);
      const pendingRenders = () => caches.map((cache) => rendersOf(coreResolver(cache)()).pending.size);
      await sleep(100);
      await until(() => recordedBytes() === 0 && pendingRenders().join() === '0,0');
      // A lease that has done its job is left to lapse, after `maxWait`. No other may outlive the run.
      const leases = swaps.mock.calls
        .filter(([key, , , ttl]) => key.includes('lease') && ttl > 1000)
        .map(([key]) => key);
      await until(
        async () => leases.length === 0 || !(await real.getMany([...new Set(leases)])).some(Boolean),
      );
      expect(wrong).toEqual([]);
      // A cache that kept nothing would pass as well.
      expect(hits).toBeGreaterThan(inMatrix(40, 5));
    },
    90_000,
  );
});
