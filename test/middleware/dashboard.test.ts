import cors from 'cors';
import express from 'express';
import helmet from 'helmet';
import { cacheDashboard, cacheMiddleware, cachePage, configureCaches, getCacheStats, hole } from 'cachepage';
import { countTableExpiry, databaseStats } from '../../lib/observe/stats';
import { describeInBrowser } from '../support/browser';
import { standIn } from '../support/cdn';
import { doing, serve, stopClock, until } from '../support/http';
import { freePort } from '../support/servers';
import { forgetTrial } from '../support/trial';

beforeEach(forgetTrial);

const JSON_TYPE = { 'content-type': 'application/json' };
const MARKUP = '<img src=x onerror=alert(1)>';

function siteWith({ authorize = () => true, ahead = [] } = {}) {
  const app = express().use(
    helmet(),
    ...ahead,
    cacheMiddleware({ tags: [MARKUP], cookies: { ignore: ['admin'] } }),
  );
  app.use('/cache', cacheDashboard({ authorize }));
  return serve(app.get(['/posts/:id', '/<b>'], (req, res) => res.send('post')));
}

const expire = (site, kind, target, headers = {}) =>
  site.send('POST', '/cache', { ...JSON_TYPE, ...headers }, JSON.stringify({ kind, target }));

test.each([undefined, {}, { authorize: true }])('throws without authorize (%j)', (options) => {
  expect(() => cacheDashboard(options)).toThrow('cacheDashboard: authorize must be a function');
});

test('every part is behind authorize, and none is cached or counted', async () => {
  const site = await siteWith({ authorize: async (req) => req.headers.cookie === 'admin=1' });
  const before = getCacheStats();
  for (const path of ['/cache', '/cache/?part=script', '/cache?part=stats']) {
    const allowed = await site.get(path, { cookie: 'admin=1' });
    expect([allowed.status, allowed.headers['cache-control']]).toEqual([
      200,
      expect.stringContaining('no-store'),
    ]);
    expect((await site.get(path)).status).toBe(403);
  }
  expect((await expire(site, 'path', '/')).status).toBe(403);
  expect(getCacheStats().routes).toEqual(before.routes);
});

test.each([
  ['path', '/posts/1', []],
  ['prefix', '/posts', [express.json()]],
  ['tag', MARKUP, [express.text({ type: '*/*' })]],
])('the form expires a %s', async (kind, target, ahead) => {
  const site = await siteWith({ ahead });
  await site.get('/posts/1');
  expect((await expire(site, kind, target, { origin: site.url })).status).toBe(200);
  expect((await site.get('/posts/1')).cache).toBe('fwd=uri-miss');
});

test.each([
  [{ origin: 'http://evil.test' }, 403],
  [{ origin: 'null' }, 403],
  [{ 'sec-fetch-site': 'same-site' }, 403],
  [{ 'content-type': 'text/plain' }, 403],
])('a write with %j is refused, even where the app allows CORS', async (headers, status) => {
  const site = await siteWith({ ahead: [cors()] });
  await site.get('/posts/1');
  expect((await expire(site, 'prefix', '/', headers)).status).toBe(status);
  expect((await site.get('/posts/1')).cache).toBe('hit');
});

test('bad input and a dead store are told as they are, without the password', async () => {
  configureCaches({ default: { backend: `redis://:hunter2@127.0.0.1:${await freePort()}`, onError() {} } });
  const site = await siteWith();
  const replies = [
    await expire(site, 'path', 'blog'),
    await expire(site, 'all', '/'),
    await expire(site, 'tag', 'x'.repeat(20_000)),
    await expire(site, 'path', '/'),
  ];
  expect(replies.map(({ status }) => status)).toEqual([400, 400, 400, 503]);
  const stats = await site.get('/cache?part=stats');
  expect(stats.text).toContain('ECONNREFUSED');
  expect(JSON.parse(stats.text).scope).toBe('unreachable');
  expect(stats.text + replies[3].text).not.toContain('hunter2');
});

describe("a mismatch's excerpt", () => {
  let routes = 0;
  const MEMBER = { cookie: 'sid=1' };
  const PUBLIC = { 'cache-control': 'public' };

  // Each row: the options, the request and the response headers of the two renders, and what is shown.
  test.each([
    ['is shown of anonymous renders', {}, [{}, {}], [{}, {}], ['first', 'second']],
    ['is not shown of an identified visitor', { autoVary: true }, [{}, {}], [MEMBER, {}], []],
    ['is not shown of a copy per user', { user: (req) => req.get('cookie') }, [MEMBER, {}], [MEMBER, {}], []],
    ['is not shown where the cookie is ignored', { cookies: 'ignore' }, [MEMBER, {}], [{}, {}], ['second']],
    ['is not shown of a public page', {}, [MEMBER, PUBLIC], [{}, PUBLIC], ['second']],
    ['is not shown of a private response', {}, [{}, {}], [{}, { 'cache-control': 'private' }], []],
    ['is not shown of a no-store response', {}, [{}, {}], [{}, { 'cache-control': 'no-store' }], []],
  ])('%s', async (_, options, first, second, shown) => {
    const route = `/excerpt/${++routes}`;
    const renders = [
      ['first', first[1]],
      ['second', second[1]],
    ];
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.get(route, cachePage({ ...options, verify: 1 }), (req, res) => {
      const [text, headers] = renders.shift();
      res.set(headers).send(text);
    });
    const { get } = await serve(app);
    for (const [headers] of [first, second]) await get(route, headers);
    const report = JSON.parse((await get('/cache?part=stats')).text).routes[route];
    expect(report).toMatchObject({ mismatches: 1, hits: 0, misses: 2 });
    expect(JSON.stringify(report).match(/\b(first|second)\b/g) ?? []).toEqual(shown);
  });
});

describeInBrowser('the dashboard in Chromium', (openPage) => {
  test("opens with its chart drawn, a trial's code, and the tables and databases", async () => {
    jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    Object.assign(databaseStats('postgres://db.test'), { healthy: false, lastError: 'no catalog' });
    countTableExpiry('posts');
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.use(
      doing((req) => (req[MARKUP] = () => 'text')),
      cacheMiddleware({ verify: 1, autoVary: true, tags: ['table:posts'] }),
    );
    const site = await serve(
      app.get('/plain', (req, res) => res.send('a')).get('/helped', (req, res) => res.send(req[MARKUP]())),
    );
    for (let n = 0; n < 12; n++) for (const path of ['/plain', '/helped']) await site.get(path);
    const page = await openPage({ viewport: { width: 360, height: 700 } });
    await page.goto(`${site.url}/cache`);
    await page.getByText('A trial is running').waitFor();
    expect(await page.getAttribute('#line', 'd')).toMatch(/^M[\d.]+,[\d.]+L/);
    expect(await page.textContent('#code-options')).toContain(
      `"req:${MARKUP}", // 11 renders differed in it and gave the same page; up to 11 more hits`,
    );
    expect(await page.locator('article', { hasText: '/plain' }).textContent()).toContain('Tablesposts');
    await page.getByText('Evidence is not proof').waitFor();
    for (const name of ['postgres://db.test Failing no catalog', 'posts 1'])
      await page.getByRole('row', { name }).waitFor();
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360);
  });

  test("shows a route's inputs, holes, mismatch and best change as text, within a phone's width", async () => {
    const options = { verify: 1, holes: { menu: () => 'menu' } };
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.get('/themed', cachePage(options), (req, res) =>
      res.vary('X-Size').send(`${hole(res, 'menu')}<p>${req.get('x-theme')}`),
    );
    const site = await serve(app);
    for (const headers of [{}, { 'x-theme': MARKUP }, { cookie: `<b>${'x'.repeat(70)}=1` }])
      await site.get('/themed', headers);
    const page = await openPage({ viewport: { width: 360, height: 700 } });
    await page.goto(`${site.url}/cache`);
    const card = page.locator('article', { hasText: '/themed' });
    await card.waitFor();
    expect(await card.locator('dd').allTextContents()).toEqual([
      '1 of 1 compared',
      'header:x-theme (1)',
      'body',
      '<p>undefined',
      `<p>${MARKUP}`,
      'header:x-size',
      'menu',
      `cookie:<b>${'x'.repeat(70)} (cookie, 1)`,
      expect.stringMatching(/^Turn autoVary on.* Up to 1 more hit\.$/),
    ]);
    expect(await page.locator('img, b').count()).toBe(0);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360);
  });

  test("is live under helmet's policy, fits a phone, works by keyboard, and shows names as text", async () => {
    const site = await siteWith();
    const page = await openPage({ viewport: { width: 360, height: 700 } });
    const [problems, origins] = [[], new Set()];
    page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('request', (request) => origins.add(new URL(request.url()).origin));
    await page.goto(`${site.url}/cache`);
    await page.getByText(`pid ${process.pid}`).waitFor();
    // Past the requests of the other tests.
    stopClock(Date.now() + 10_000);
    await page.getByText('No requests in 5 seconds.').waitFor();

    for (const headers of [{}, {}, {}, { cookie: 'sid=1' }]) await site.get('/posts/1', headers);
    await until(async () => (await page.textContent('#latest')).startsWith('Now 50% of 4'));
    expect(await page.getAttribute('#line', 'd')).toMatch(/,50$/);
    expect(await page.textContent('header')).toContain("These figures are this process's");
    expect(await page.textContent('#routes')).toContain('/posts/:id,/<b>');
    expect(await page.textContent('#reasons')).toContain('Turn autoVary on');
    expect(await page.textContent('#stores')).toContain('locmem://Up');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360);

    for (const key of ['Tab', 'ArrowDown', 'ArrowDown', 'Tab']) await page.keyboard.press(key);
    await page.keyboard.type(MARKUP);
    await page.keyboard.press('Enter');
    await page.getByText(`Expired the tag ${MARKUP}`).waitFor();
    expect((await site.get('/posts/1')).cache).toBe('fwd=uri-miss');
    expect([await page.locator('img, b').count(), problems, [...origins]]).toEqual([0, [], [site.url]]);
  });

  test('shows a failing CDN, and says that an expiry has reached only the store', async () => {
    const api = await standIn('cloudflare');
    configureCaches({ default: { backend: 'memory://', cdn: api.url('', 'wrong-secret'), onError() {} } });
    const page = await openPage();
    await page.goto(`${(await siteWith()).url}/cache`);
    await page.fill('#target', '/a');
    await page.keyboard.press('Enter');
    await page.getByText('Expired in the store, but not yet at the CDN.').waitFor();
    const row = new RegExp(`${api.name} Failing 0 0 \\d 1 it refused the token`);
    await page.getByRole('row', { name: row }).waitFor();
    expect(await page.content()).not.toContain('secret');
  });
});

test("the totals hold none of a route's name and lists", async () => {
  const site = await siteWith();
  await site.get('/posts/1');
  const stats = JSON.parse((await site.get('/cache?part=stats')).text);
  expect(stats.misses).toBeGreaterThan(0);
  expect(['route', 'causes', 'variesOn', 'blockages'].filter((field) => field in stats)).toEqual([]);
});
