// Ways in which an old page could outlive an expiry, a new render or a new version.
import { AsyncResource } from 'node:async_hooks';
import express from 'express';
import {
  cacheFragment,
  cacheMiddleware,
  cachePage,
  conditionalGet,
  configureCaches,
  expirePage,
  expireTags,
  flushCaches,
  withFrontDoor,
} from 'cachepage';
import { backendOf, watched } from '../../../support/backends';
import { gate, serve, site, sleep, stopClock, until, withHeaders } from '../../../support/http';
import { describeStores } from '../../../support/stores';

describeStores(['memory', 'file', 'Redis'], (store) => {
  /** On a shared store, a client whose expiries this process hears nothing of. */
  const elsewhere = (cache) =>
    store.name === 'memory' ? cache : store.open({ backend: watched(backendOf(cache), () => {}) });

  test.each([
    ['a fragment', (cache, data) => cacheFragment('list', { using: cache, tags: 'posts' }, () => data)],
    [
      'a value',
      async (cache, data) =>
        (await cache.get('list')) ?? (await cache.set('list', data, { tags: 'posts' }), data),
    ],
  ])('%s that is stored after an expiry, from data loaded before it, is not kept', async (_, keep) => {
    const cache = store.open();
    const [loaded, expired] = [gate(), gate()];
    let posts = 'old';
    const app = await site(cachePage(60, { cache }), async (req, res) => {
      const data = posts;
      loaded.open();
      await expired;
      res.send(await keep(cache, data));
    });
    const slow = app.get();
    await loaded;
    posts = 'new';
    await expireTags('posts', { cache: elsewhere(cache) });
    expired.open();
    expect((await slow).text).toBe('old');
    expect((await app.get()).text).toBe('new');
    await until(async () => (await app.get()).cache === 'hit');
  });

  const shared = (cache, load, timeout) => cache.getOrSet('list', load, { tags: 'posts', timeout });
  test.each([
    [
      'is computed for a job too',
      (cache, load, job) => (job(() => shared(cache, load)), shared(cache, load)),
    ],
    ['has a timeout of zero', (cache, load) => shared(cache, load, 0)],
    [
      'is set for no time',
      (cache, load) =>
        load().then((list) => cache.set('list', list, { tags: 'posts', timeout: 0 }).then(() => list)),
    ],
    [
      'is set and at once replaced',
      async (cache, load) => {
        const list = await load();
        await Promise.all([
          cache.set('list', 0),
          cache.set('list', list, { tags: 'posts' }),
          cache.set('list', 1),
        ]);
        return list;
      },
    ],
    [
      'is set',
      (cache, load) => load().then((list) => cache.set('list', list, { tags: 'posts' }).then(() => list)),
    ],
  ])('nor is a page whose value %s ahead of the look-up, and is then expired', async (what, read) => {
    const cache = store.open();
    await cache.set('any', 1, { tags: 'any' });
    const [loaded, expired] = [gate(), gate()];
    let posts = 'old';
    const job = AsyncResource.bind((work) => work());
    const ahead = async (req, res, next) => {
      req.posts = await read(cache, () => sleep(20).then(() => posts), job);
      loaded.open();
      await expired;
      next();
    };
    const app = await site([ahead, cachePage(60, { cache })], (req, res) => res.send(req.posts));
    const slow = app.get();
    await loaded;
    posts = 'new';
    await expireTags('posts', { cache: elsewhere(cache) });
    expired.open();
    expect((await slow).text).toBe('old');
    await flushCaches();
    expect((await app.get()).text).toBe('new');
    // A value that is set but never stored cannot vouch for a page in a shared store.
    if (!/no time|replaced/.test(what)) await until(async () => (await app.get()).cache === 'hit');
  });

  test('nor is a fragment on a route that has no page cache', async () => {
    const cache = store.open();
    await cache.set('tagged', 1, { tags: 'other' });
    const [loaded, expired] = [gate(), gate()];
    let posts = 'old';
    const app = await site(express.Router(), async (req, res) => {
      const data = posts;
      loaded.open();
      await expired;
      res.send(await cacheFragment('list', { using: cache, tags: 'posts' }, () => data));
    });
    await cache.getOrSet('logged', 1);
    const slow = app.get();
    await loaded;
    posts = 'new';
    await expireTags('posts', { cache: elsewhere(cache) });
    expired.open();
    await slow;
    expect((await app.get()).text).toBe('new');
    posts = 'not expired';
    expect((await app.get()).text).toBe('new');
  });

  test('a request that expires a tag may store under it again', async () => {
    const cache = store.open();
    await cache.set('list', 'old', { tags: 'posts' });
    const app = await site(cacheMiddleware({ cache }), async (req, res) => {
      await expireTags('posts', { cache });
      res.json(await cache.set('list', 'new', { tags: 'posts' }));
    });
    expect([(await app.send('POST')).text, await cache.get('list')]).toEqual(['true', 'new']);
  });

  describe('data that app.param loads ahead of cachePage', () => {
    async function blog(load) {
      const state = { cache: store.open(), post: 'old', during: undefined };
      const app = express();
      app.param('id', async (req, res, next) => {
        req.post = await load(state);
        const { during } = state;
        state.during = undefined;
        // From outside the request, as an editor's would be.
        if (during) await control.get(`/?${during}`);
        next();
      });
      app.get('/:id', cachePage(60, { cache: state.cache }), (req, res) => res.send(req.post));
      const control = await site(express.Router(), async (req, res) => {
        state.post = 'new';
        if ('tag' in req.query) await expireTags('post', { cache: elsewhere(state.cache) });
        else await expirePage('/7', { cache: state.cache });
        res.end();
      });
      return Object.assign(state, await serve(app), { control });
    }
    const tagged = ({ cache, post }) => cache.getOrSet('post', () => post, { tags: 'post' });

    test('gives the page its tag', async () => {
      const app = await blog(tagged);
      await until(async () => (await app.get('/7')).cache === 'hit');
      await app.control.get('/?tag');
      expect((await app.get('/7')).text).toBe('new');
    });

    test.each([
      ['path', ({ post }) => post],
      ['tag', tagged],
    ])('does not undo an expiry of the %s during the load', async (during, load) => {
      const app = Object.assign(await blog(load), { during });
      expect((await app.get('/7')).text).toBe('old');
      expect((await app.get('/7')).text).toBe('new');
    });
  });

  test.each([
    ['an expiry', (cache) => expirePage('/', { cache })],
    ['clear()', (cache) => cache.clear()],
  ])('If-Modified-Since does not hide a page that followed %s within the second', async (_, expire) => {
    stopClock();
    const cache = store.open();
    const app = await site(cachePage(60, { cache }));
    const hit = () => until(async () => (await app.get()).cache === 'hit');
    await hit();
    const since = { 'if-modified-since': (await app.get()).headers['last-modified'] };
    expect((await app.get('/', since)).status).toBe(304);
    await expire(cache);
    await hit();
    expect(await app.get('/', since)).toMatchObject({ status: 200, text: 'render 2' });
  });
});

test.each([
  ['res.send', [], (res) => res.send('same')],
  ['res.json with its own ETag', [], (res) => res.set('ETag', '"1"').json('same')],
  ['conditionalGet', [conditionalGet()], (res) => res.end('same')],
  ['sendFile', [], (res) => res.sendFile(__filename)],
])('a header that the handler no longer sends is gone after the next render: %s', async (_, inner, send) => {
  const advance = stopClock();
  const headers = {
    'X-Robots-Tag': 'noindex',
    'Cache-Control': 'public',
    'Access-Control-Allow-Origin': '*',
  };
  const app = await site([cachePage(10), ...inner], (req, res, n) => send(res.set(n === 1 ? headers : {})));
  await app.get();
  advance(11);
  for (const reply of [await app.get(), await app.get()]) {
    expect(reply.status).toBe(200);
    expect([reply.headers['x-robots-tag'], reply.headers['access-control-allow-origin']]).toEqual([
      undefined,
      undefined,
    ]);
  }
  expect((await app.get('/', { cookie: 'sid=1' })).cache).toBe('fwd=bypass; detail=cookie');
});

test('the front door follows a new version', async () => {
  const configure = (version) => configureCaches({ default: { backend: 'locmem://door', version } });
  configure(1);
  let renders = 0;
  const app = express().get('/', cachePage(60, { frontDoor: true }), (req, res) => res.send(`${++renders}`));
  const { get } = await serve(withFrontDoor(app));
  await until(async () => (await get()).cache === 'hit; detail=front-door');
  configure(2);
  expect((await get()).text).toBe('2');
});

test('maxTimeout caps the lifetime and the stale period that a response states', async () => {
  const advance = stopClock();
  const stated = 's-maxage=31536000, stale-while-revalidate=31536000';
  const app = await site(cacheMiddleware({ maxTimeout: '1m' }), withHeaders({ 'Cache-Control': stated }));
  await app.get();
  advance(59);
  expect(await app.get()).toMatchObject({ cache: 'hit', headers: { 'cache-control': stated } });
  advance(62);
  expect((await app.get()).cache).toBe('fwd=stale');
  expect(() => cacheMiddleware({ maxTimeout: 'soon' })).toThrow('maxTimeout must be seconds');
});

describe('expireOnWrite', () => {
  async function expiredBy(expireOnWrite, make = cacheMiddleware) {
    const app = await site(make({ expireOnWrite }), (req, res) =>
      req.method === 'GET' ? res.send('page') : res.redirect('/'),
    );
    const paths = ['/', '/posts', '/posts/1'];
    for (const path of paths) await app.get(path);
    expect((await app.send('PUT', '/posts/1')).status).toBe(302);
    const replies = await Promise.all(paths.map((path) => app.get(path)));
    return paths.filter((_, index) => replies[index].cache !== 'hit');
  }

  test.each([
    [undefined, ['/', '/posts/1']],
    [true, ['/', '/posts/1']],
    [false, []],
    [(req, res) => res.statusCode === 302 && [req.path.slice(0, 6)], ['/', '/posts', '/posts/1']],
    [() => '/posts', ['/', '/posts', '/posts/1']],
  ])('%p expires %j', async (option, paths) => {
    expect(await expiredBy(option)).toEqual(paths);
  });

  test('cachePage expires only when it is asked to', async () => {
    expect(await expiredBy(undefined, cachePage)).toEqual([]);
    expect(await expiredBy(true, cachePage)).toEqual(['/', '/posts/1']);
  });

  test('a bad path is reported, and the good ones are expired', async () => {
    const onError = jest.fn();
    configureCaches({ default: { backend: 'locmem://', onError } });
    expect(await expiredBy(() => ['posts', '/posts'])).toHaveLength(3);
    expect(onError.mock.calls[0][0].message).toContain('expireOnWrite(): path must be');
    expect(await expiredBy(() => Promise.reject(new Error('late')))).toHaveLength(2);
    expect(onError.mock.calls[1][0].message).toContain('must not be async');
    expect(() => cacheMiddleware({ expireOnWrite: ['/'] })).toThrow('expireOnWrite must be true, false or');
  });
});
