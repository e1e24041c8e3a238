import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import express5 from 'express';
import express4 from 'express4';
import { cacheMetrics, cacheMiddleware, cachePage, createCache, expirePage, getCacheStats } from 'cachepage';
import { backendOf, watched } from '../../support/backends';
import { routeStats } from '../../../lib/observe/stats';
import { serve, site, sleep, stopClock } from '../../support/http';
import { inMatrix } from '../../support/matrix';
import { run, runNode } from '../../support/processes';
import { describeWith } from '../../support/stores';

test('a route has counters for all that happens to it', async () => {
  const advance = stopClock();
  let status = 200;
  const handler = (req, res) => sleep(20).then(() => res.status(status).send('12345'));
  const app = await serve(
    express5()
      .use(cacheMiddleware({ timeout: 10, staleIfError: 99 }))
      .all('/counted/:id', handler),
  );
  for (const headers of [{}, {}, {}, { cookie: 'a=1' }]) await app.get('/counted/1', headers);
  status = 500;
  advance(11);
  await Promise.all([app.get('/counted/1'), app.get('/counted/2'), app.send('POST', '/counted/3')]);
  const { secondsSaved, ...counts } = getCacheStats().routes['/counted/:id'];
  expect(counts).toEqual({
    hits: 2,
    stale: 1,
    misses: 2,
    bypasses: { cookie: 1, method: 1 },
    refusals: { status: 1 },
    stores: 1,
    bytesServed: 15,
    bytesStored: 5,
    verified: 0,
    mismatches: 0,
    causes: [{ reason: 'cookie', name: 'cookie:a', count: 1 }],
    variesOn: [],
    tables: [],
    holes: [],
    suspects: [],
  });
  expect(secondsSaved).toBeGreaterThan(0.03);
});

test.each([
  ['4', express4],
  ['5', express5],
])('on Express %s, no value from a URL becomes a label', async (version, express) => {
  const page = [cachePage(9), (req, res) => res.send('page')];
  const inner = express.Router().get('/:post', page);
  const app = express().use(`/v${version}/:user`, express.Router().use('/blog', inner));
  app.use(`/app${version}/:tenant`, express().use('/:lang', inner)).use(page);
  const { get } = await serve(app);
  const before = Object.keys(getCacheStats().routes);
  for (const id of ['ann', 'b%20b'])
    await Promise.all([
      get(`/V${version}/${id}/blog/${id}`),
      get(`/app${version}/${id}/de/7`),
      get(`/${id}`),
    ]);
  const added = Object.keys(getCacheStats().routes).filter(
    (route) => !before.includes(route) && route !== '(no route)',
  );
  expect(added.sort()).toEqual([`/app${version}/:tenant/:lang/:post`, `/v${version}/:user/blog/:post`]);
});

test('decisions, stores, expiries and errors go to their channels', async () => {
  const events = [];
  const names = ['request', 'store', 'expire', 'error'].map((name) => `cachepage:${name}`);
  const listener = (event, name) => events.push([name, event]);
  for (const name of names) subscribe(name, listener);
  const app = await site(cachePage(9));
  await app.get().then(() => app.get());
  await expirePage('/');
  await createCache({
    backend: watched({ getMany() {}, set() {}, swap() {}, delete() {} }, () =>
      Promise.reject(new Error('down')),
    ),
    onError() {},
  }).get('k');
  for (const name of names) unsubscribe(name, listener);
  expect(events).toMatchObject([
    [names[0], { outcome: 'miss', request: { url: '/' } }],
    [names[1], { stored: true, bytes: 8 }],
    [names[0], { outcome: 'hit', status: 'cachepage; hit' }],
    [names[2], { kind: 'page', targets: ['/'] }],
    [names[3], { error: { code: 'CACHEPAGE_STORE_FAILED' } }],
  ]);
});

test('DEBUG=cachepage explains each decision, and leaves the query out', async () => {
  const script = `const { cachePage, warmPages } = require('cachepage');
    warmPages(cachePage(9)((req, res) => res.setHeader('Set-Cookie', 'a=b').end()), ['http://site.test/page?token=hunter2']);`;
  const { stderr } = await runNode(['-e', script], { env: { DEBUG: 'cachepage' } });
  expect(stderr).toContain(
    'GET "/page": cachepage; fwd=request; detail=set-cookie (The response sets a cookie.',
  );
  expect(stderr).not.toContain('hunter2');
});

describeWith(['promtool'], 'cacheMetrics', () => {
  test('serves text that promtool accepts, whatever a route is called', async () => {
    const cache = createCache({ backend: watched(backendOf(createCache('memory://'))) });
    const app = express5()
      .get('/metrics', cacheMetrics())
      .get(/^\/odd["\\]?$/, cachePage(9, { cache }), (req, res) => res.send('page'));
    const { get } = await serve(app);
    for (const headers of [{}, {}, { cookie: 'a=1' }]) await get('/odd', headers);
    const { text, headers } = await get('/metrics');
    expect(await run('promtool', ['check', 'metrics'], { input: text })).toEqual({
      code: 0,
      stdout: '',
      stderr: '',
    });
    expect(headers['content-type']).toContain('version=0.0.4');
    expect(text).toContain(String.raw`cachepage_hits_total{route="/^\\/odd[\"\\\\]?$/"} 1`);
    expect(text).toMatch(/^cachepage_verified_total\{route=.*\} 0$/m);
    expect(text).toMatch(/^cachepage_store_call_seconds_count\{store="custom:Object"\} [1-9]/m);
    expect(text.split('\n').filter((line) => !/^(#|cachepage_|$)/.test(line))).toEqual([]);
  });
});

test('the number of routes is bounded', async () => {
  const app = await site([(req, res, next) => ((req.route = { path: req.url }), next()), cachePage(0)]);
  // The quick run makes most of the routes without a request for each.
  const made = inMatrix(0, 480);
  for (let i = 0; i < 520; i++) await (i < made ? routeStats(`/${i}`) : app.get(`/${i}`));
  expect(Object.keys(getCacheStats().routes)).toHaveLength(501);
});
