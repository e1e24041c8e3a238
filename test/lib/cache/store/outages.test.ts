import { cacheMiddleware, createCache, expirePage, expirePrefix, expireTags } from 'cachepage';
import { backendOf, watched } from '../../../support/backends';
import { site, sleep, times, until } from '../../../support/http';
import { runNode } from '../../../support/processes';
import { describeStores, NETWORKED } from '../../../support/stores';

const FAILED = { code: 'CACHEPAGE_STORE_FAILED' };

describeStores(NETWORKED, (store) => {
  test.each([
    ['killed', 'kill', 'start'],
    ['frozen', 'freeze', 'thaw'],
  ])(
    'a server that is %s under traffic costs renders only, and caching resumes',
    async (_, fail, recover) => {
      const errors = [];
      const cache = store.open({ deadline: 0.4, onError: (error) => errors.push(error) });
      const app = await site(cacheMiddleware({ cache }), (req, res) => res.send(req.path));
      const wrong = [];
      let [rounds, running] = [0, true];
      const traffic = times(4, async (lane) => {
        for (let round = 0; running && round < 20_000; round++, rounds++) {
          const key = `${lane}.${round % 5}`;
          const [, value, reply] = await Promise.all([
            cache.set(key, key),
            cache.get(key),
            app.get(`/${key}`),
          ]);
          if ((value ?? key) !== key || reply.status !== 200 || reply.text !== `/${key}`)
            wrong.push({ key, value, reply });
        }
      });
      const moreRounds = (count, from = rounds) => until(() => rounds > from + count);
      try {
        await moreRounds(40);
        await store.server[fail]();
        // Each round needs all its calls to come back.
        await moreRounds(40);
        expect([await cache.get('0.0'), await cache.set('k', 1), await cache.getOrSet('k', () => 2)]).toEqual(
          [undefined, false, 2],
        );
        const lies = [cache.delete('k'), cache.clear(), cache.incr('k'), cache.lock('k', () => 1)];
        lies.push(expirePage('/', { cache }), expirePrefix('/', { cache }), expireTags('t', { cache }));
        await Promise.all(lies.map((call) => expect(call).rejects.toMatchObject(FAILED)));
        expect((await app.send('POST')).status).toBe(200);
      } finally {
        await store.server[recover]();
        running = false;
        await traffic;
      }
      await until(async () => (await app.get('/after')).cache === 'hit');
      expect(wrong).toEqual([]);
      expect(errors.map(({ message }) => message)).toContainEqual(
        expect.stringContaining('a POST could not expire'),
      );
    },
    60_000,
  );

  test('a script exits though the server is frozen', async () => {
    const script = `require('cachepage').createCache(${JSON.stringify(store.config({ deadline: 0.2 }))}).get('k').then(console.log)`;
    await store.server.freeze();
    const result = await runNode(['-e', script]);
    await store.server.thaw();
    expect(result).toEqual({ code: 0, stdout: 'undefined\n', stderr: '' });
  });
});

describe('with a backend that never answers', () => {
  function stalling(settings = {}) {
    const state = { calls: 0, stalls: true };
    const backend = watched(backendOf(createCache('memory://')), (method, keys) => {
      // The breaker's own probes come by the clock, and are not counted.
      if (String(keys) !== 'cp:probe') state.calls++;
      return state.stalls && new Promise(() => {});
    });
    return Object.assign(state, { cache: createCache({ backend, deadline: 0.5, ...settings }) });
  }
  afterEach(() => jest.useRealTimers());

  test('every call ends at its deadline, and no later', async () => {
    jest.useFakeTimers({ doNotFake: ['nextTick'] });
    const { cache } = stalling({ onError() {} });
    const calls = [
      'get',
      'has',
      'getEntry',
      'set',
      'add',
      'touch',
      'delete',
      'incr',
      'incr',
      'incr',
      'getOrSet',
      'incrVersion',
    ];
    const all = [
      ...calls.map((method) => cache[method]('k')),
      cache.clear(),
      cache.lock('k', () => 1),
      expireTags('t', { cache }),
    ];
    let ended = 0;
    for (const call of all) call.catch(() => {}).then(() => ended++);
    // Reads leave by the real clock.
    await sleep(20);
    await jest.advanceTimersByTimeAsync(499);
    expect(ended).toBe(0);
    await jest.advanceTimersByTimeAsync(5);
    await sleep(20);
    expect(ended).toBe(all.length);
  });

  test('calls skip it after three failures until a probe succeeds, with one warning', async () => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const state = stalling({ deadline: 0.02 });
    for (let i = 0; i < 50; i++) await state.cache.get('k');
    expect([state.calls, warn.mock.calls]).toEqual([
      3,
      [[expect.stringContaining('no answer within'), 'CacheStoreWarning']],
    ]);
    state.stalls = false;
    expect(await until(() => state.cache.set('k', 1))).toBe(true);
  });

  test('an onError that throws harms nobody', async () => {
    const { cache } = stalling({
      deadline: 0.01,
      onError: () => Promise.reject(new Error('logger is down')),
    });
    const app = await site(cacheMiddleware({ cache }));
    expect(await app.get()).toMatchObject({ status: 200, cache: 'fwd=uri-miss; detail=store-error' });
    await sleep(5);
  });
});
