import express from 'express';
import {
  addCacheTags,
  cache,
  cacheFragment,
  cacheMiddleware,
  cachePage,
  configureCaches,
  createCache,
  expirePage,
  expirePrefix,
  expireTags,
  fetchFromCache,
  updateCache,
} from 'cachepage';
import { backendOf, watched } from '../../../support/backends';
import { gate, serve, site, sleep, until, withHeaders } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { runNode } from '../../../support/processes';

const memory = () => backendOf(createCache('memory://'));
const fill = (app, ...request) => until(async () => (await app.get(...request)).cache === 'hit');

test.each([
  ['/caf%C3%A9', '/café'],
  ['/caf%c3%a9', '/caf%C3%A9'],
  ['/caf%C3%A9', '/cafe\u0301'],
  ['/a%20b', '/a b'],
  ['/100%25', '/100%'],
  ['/a%2520b', '/a%20b'],
  ['/why%3F', '/why?'],
  ['/%E9', '/%e9'],
  ['http://a.test/proxy', '/proxy'],
  ['/a%20b', new URL('http://a.test/a b')],
])('the page at %s is expired as %s', async (requested, typed) => {
  const app = await site(cachePage(60));
  await fill(app, requested);
  await expirePage(typed);
  expect((await app.get(requested)).text).toBe('render 2');
});

test.each([
  [() => expirePage('blog'), 'expirePage: path must be a path that starts with "/"'],
  [() => expirePrefix(), 'expirePrefix: path must be'],
  [() => expireTags(['a', 7]), 'expireTags: tags must be'],
  [() => expirePage('/', { cache: 'nope' }), 'unknown cache "nope"'],
  [() => expirePage('/', { keyPrefix: 'a' }), 'unknown option "keyPrefix"'],
])('%s rejects', (call, message) => expect(call()).rejects.toThrow(message));

test('an expiry reaches every configured cache, unless it names one', async () => {
  configureCaches({ pages: 'memory://', template_fragments: 'memory://' });
  let title = 'old';
  const app = await site(cachePage(60, { cache: 'pages' }), async (req, res) =>
    res.send(await cacheFragment('f', { tags: 't' }, () => title)),
  );
  await fill(app);
  title = 'new';
  await expirePage('/', { cache: 'default' });
  expect((await app.get()).cache).toBe('hit');
  await expireTags('t');
  expect((await app.get()).text).toBe('new');
});

test('no page is made from a fragment that an expiry has yet to reach', async () => {
  const reached = gate();
  let stalls = false;
  const [pages, fragments] = [memory(), memory()];
  const slow = watched(
    fragments,
    (method, key) => stalls && method !== 'getMany' && key.includes('tag:') && reached,
  );
  // The site has wrappers of its own, as another process would. The one that expires hides the fragment at once.
  const [cache, using] = [pages, fragments].map((backend) => createCache({ backend: watched(backend) }));
  configureCaches({
    default: { backend: watched(pages) },
    template_fragments: { backend: slow, deadline: 20 },
  });
  let title = 'old';
  const app = await site(cachePage(60, { cache }), async (req, res) =>
    res.send(await cacheFragment('f', { tags: 't', using }, () => title)),
  );
  await fill(app);
  [title, stalls] = ['new', true];
  const expiry = expireTags('t');
  await sleep(20);
  expect((await app.get()).text).toBe('old');
  await sleep(20);
  reached.open();
  await expiry;
  expect((await app.get()).text).toBe('new');
});

test('data that middleware loads ahead of the look-up counts as part of the render', async () => {
  await cache.set('menu', 'old', { tags: 'menu' });
  const loaded = gate();
  let loads = 0;
  const load = async (req, res, next) => {
    res.locals.menu = await cache.getOrSet('menu', 'new', { tags: 'menu' });
    if (++loads === 1) await loaded;
    next();
  };
  const app = await site([updateCache(), load, fetchFromCache()], (req, res) => res.send(res.locals.menu));
  const first = app.get();
  await until(() => loads === 1);
  await expireTags('menu');
  loaded.open();
  expect([(await first).text, (await app.get()).text]).toEqual(['old', 'new']);
});

test('the first page of a process to use a tagged value takes its tag', async () => {
  const script = `const { cache, cachePage, expireTags } = require('cachepage');
    let n = 0;
    const server = require('http').createServer(cachePage(60)(async (req, res) => res.end(await cache.getOrSet('k', () => String(++n), { tags: 't' }))));
    server.listen(0, '127.0.0.1', async () => {
      const get = async () => (await fetch('http://127.0.0.1:' + server.address().port)).text();
      console.log(await get(), await get(), await expireTags('t').then(get));
      server.close().closeAllConnections();
    });`;
  expect((await runNode(['-e', script])).stdout).toBe('1 1 2\n');
});

test('a page with too many tags is not kept', async () => {
  const app = await site(cachePage(60), (req, res, n) => {
    addCacheTags(
      res,
      Array.from({ length: 1001 }, (_, index) => `t${index}`),
    );
    res.send(`render ${n}`);
  });
  await app.get();
  expect((await app.get()).text).toBe('render 2');
});

describe('a write through the site cache', () => {
  test.each([
    ['PUT', 204, 'render 3'],
    ['PATCH', 200, 'render 3'],
    ['DELETE', 302, 'render 3'],
    ['POST', 400, 'render 1'],
    ['POST', 500, 'render 1'],
    ['OPTIONS', 200, 'render 1'],
  ])('%s with %d leads to %s', async (method, status, text) => {
    const app = await site([updateCache(), fetchFromCache()], (req, res, n) =>
      res.status(req.method === 'GET' ? 200 : status).send(`render ${n}`),
    );
    await app.get();
    await app.send(method);
    expect((await app.get()).text).toBe(text);
  });

  test('keeps its own response whole while it is held back', async () => {
    const remote = createCache({ backend: watched(memory(), () => sleep(5)) });
    const { Readable } = require('node:stream');
    const app = await serve(
      express()
        .use(cacheMiddleware({ cache: remote }))
        .post('/piped', (req, res) => Readable.from(['a', 'b', 'c']).pipe(res))
        .post('/ended', (req, res) => res.end('é')),
    );
    expect((await app.send('POST', '/piped')).text).toBe('abc');
    expect(await app.send('POST', '/ended')).toMatchObject({ text: 'é', headers: { 'content-length': '2' } });
  });
});

describe('what the store is asked', () => {
  test.each(inMatrix([200], [20]))('an expiry takes as many calls for %d pages as for 1', async (many) => {
    let calls = 0;
    const remote = createCache({ backend: watched(memory(), () => calls++) });
    const app = await site(cachePage(60, { cache: remote, tags: ['all'] }));
    const costs = [];
    for (const count of [1, many]) {
      for (let page = 0; page < count; page++) await app.get(`/blog/post?${page}`);
      await fill(app, `/blog/post?${count - 1}`);
      calls = 0;
      await expirePage('/blog/post', { cache: remote });
      await expirePrefix('/blog', { cache: remote });
      await expireTags('all', { cache: remote });
      costs.push(calls);
    }
    expect(costs).toEqual([12, 12]);
  });

  test('uncacheable URLs write nothing', async () => {
    const backend = watched(memory());
    const app = await site(
      cacheMiddleware({ cache: createCache({ backend }), tags: (req) => [req.path] }),
      (req, res) => res.sendStatus(req.method === 'GET' ? 404 : 200),
    );
    for (let i = 0; i < inMatrix(100, 10); i++)
      await Promise.all([app.get(`/a/${i}/b`), app.send('POST', `/c/${i}`)]);
    expect([...backend.written]).toEqual(['cp::log']);
  });

  test('uncacheable URLs push no page out of memory', async () => {
    configureCaches({ default: 'memory://?max_entries=2' });
    const app = await site(cacheMiddleware(), (req, res) => res.sendStatus(req.path === '/' ? 200 : 404));
    await app.get();
    for (let i = 0; i < 50; i++) await app.get(`/${i}`);
    expect((await app.get()).cache).toBe('hit');
  });

  test('a page that is in use outlives any number of other expiries, and an expired one never returns', async () => {
    const app = await site(cachePage(60));
    await Promise.all([fill(app, '/used'), fill(app, '/expired')]);
    await expirePage('/expired');
    for (let round = 0; round < 5; round++) {
      await expireTags(Array.from({ length: 10_000 }, (_, index) => `${round}.${index}`));
      expect((await app.get('/used')).cache).toBe('hit');
    }
    expect((await app.get('/expired')).cache).toBe('fwd=uri-miss');
  });

  test('a flood of variants takes at most 64 places', async () => {
    const backend = watched(memory());
    const app = await site(cacheMiddleware({ cache: createCache({ backend }) }), (req, res) =>
      res.vary('User-Agent').send(req.get('user-agent')),
    );
    const bots = inMatrix(150, 70);
    for (let i = 0; i < bots * 2; i++)
      expect((await app.get('/', { 'user-agent': `bot ${i % bots}` })).text).toBe(`bot ${i % bots}`);
    expect([...backend.written].filter((key) => key.includes('|'))).toHaveLength(64);
  });

  test('no credential is stored, in a key or a record', async () => {
    const stored = [];
    const backend = watched(memory(), (...call) => stored.push(call.join()));
    const remote = createCache({ backend });
    const app = await site(
      cacheMiddleware({ cache: remote, cookies: 'vary' }),
      withHeaders({ Vary: 'Authorization' }),
    );
    await fill(app, '/', { authorization: 'hunter2', cookie: 'sid=hunter2' });
    expect(stored.join()).not.toContain('hunter2');
  });
});
