import { randomUUID } from 'node:crypto';
import cookieSession from 'cookie-session';
import express from 'express';
import session from 'express-session';
import { cacheDashboard, cachePage, fetchFromCache, hole, updateCache } from 'cachepage';
import { processWide } from '../../../lib/common/state';
import { quickCli } from '../../support/cli';
import { cookiesOf, doing, serve, site, times } from '../../support/http';
import { inMatrix } from '../../support/matrix';

describe("a route's best change", () => {
  let routes = 0;

  async function changeAfter(options, visit) {
    const route = `/${++routes}`;
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.all(route, cachePage(options), (req, res) => {
      if (req.query.set) res.cookie('a', 'b');
      res.status(Number(req.query.status ?? 200)).send(req.get('cookie') ?? 'page');
    });
    const { send, get } = await serve(app);
    await visit((query = '', headers = {}, method = 'GET') => send(method, route + query, headers));
    return JSON.parse((await get('/cache?part=stats')).text).routes[route].change;
  }
  const known = (request) => request('', { cookie: 'sid=1' });
  const setting = (request) => request('?set=1');

  test.each([
    [{}, known, /^Turn `autoVary` on/],
    [{}, setting, /^Turn `autoVary` on/],
    [{ autoVary: true }, known, /^Print what differs by visitor through holes/],
    [{ autoVary: true }, setting, /^Move what sets the cookie/],
    [{ autoVary: true, anonymousOnly: true }, known, /^`anonymousOnly` keeps identified visitors out/],
  ])('fits the options %j (%#)', async (options, visit, advice) => {
    expect(await changeAfter(options, visit)).toEqual({ advice: expect.stringMatching(advice), requests: 1 });
  });

  test('is for the most frequent reason that can be helped', async () => {
    const change = await changeAfter({}, async (request) => {
      await known(request);
      for (const query of ['?status=404', '?status=410']) await request(query);
      await times(3, () => request('', {}, 'POST'));
    });
    expect(change).toEqual({ advice: 'Add the status to `statuses`.', requests: 2 });
  });

  test('is absent where it would add under 1% to the hits', async () => {
    const change = await changeAfter({}, async (request) => {
      await known(request);
      await times(102, () => request());
    });
    expect(change).toBeUndefined();
  });

  test('is to store less where pages are seldom served, and absent where all is well', async () => {
    expect(await changeAfter({}, (request) => times(20, (n) => request(`?n=${n}`)))).toEqual({
      advice: expect.stringContaining('stored more often than they are served'),
      requests: 20,
    });
    expect(await changeAfter({}, (request) => times(2, () => request()))).toBeUndefined();
  });
});

describe('following the advice', () => {
  let routes = 0;
  class User {
    name = 'Ann';
  }
  const ON = { autoVary: true };
  const page = (req, res) => res.send('page');
  const sending =
    (headers, status = 200) =>
    (req, res) =>
      res.status(status).set(headers).send('page');
  const reading = (read) => (req, res) => res.send(`page ${read(req, res)}`);
  const member = (n) => ({ cookie: `sid=${n}` });
  const rollingLogin = doing((req, res) => {
    if (!req.headers.cookie) return;
    req.user = Object.assign(new User(), { id: req.headers.cookie });
    res.cookie('sid', 'renewed');
  });
  const translating = doing((req, res) => (res.locals.t = (word) => word));
  const isMobile = (req) => /Mobile/.test(req.get('user-agent'));
  const name = { holes: { name: (req) => req.user?.name ?? req.get('cookie') } };
  const withHole = reading((req, res) => hole(res, 'name'));

  const VISITS = inMatrix(24, 12);
  // Advice on values that never repeat waits for this much evidence.
  const LONG = { visits: 24 };
  const MANY = Array.from({ length: 300 }, (_, n) => n);
  const rows = { holes: { rows: (req, res, ...ids) => ids.join() } };

  async function run({
    options = ON,
    ahead = [],
    handler = page,
    headers = () => ({}),
    query = () => '',
    body = undefined,
    layers = (page) => [ahead, cachePage(options), page],
    visits = VISITS,
  }) {
    const route = `/followed/${++routes}`;
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    const { get, send, url } = await serve(app.get(route, layers(handler)));
    for (let n = 0; n < visits; n++) await send('GET', route + query(n), headers(n), body);
    return { url: url + route, ...JSON.parse((await get('/cache?part=stats')).text).routes[route] };
  }

  beforeEach(() => void jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));

  // Each row: the obstacles, the site, what it is told, and what following that changes.
  test.each([
    [['cookie'], { options: {}, headers: member }, /^Turn `autoVary` on/, { options: ON }],
    [
      ['user'],
      {
        options: {},
        ahead: doing((req) => req.get('x-id') && (req.user = { id: req.get('x-id') })),
        headers: (n) => ({ 'x-id': n % 4 ? n : '' }),
      },
      /^Turn `autoVary` on/,
      { options: ON },
    ],
    [
      ['authorization'],
      { options: {}, headers: (n) => ({ authorization: n }) },
      /^Mark the page `public`/,
      { handler: sending({ 'cache-control': 'public' }) },
    ],
    [
      ['credential-header'],
      { options: {}, headers: () => ({ 'x-api-key': 'a' }) },
      /vary on that header/,
      { handler: sending({ vary: 'X-Api-Key' }) },
    ],
    [
      ['anonymous-only'],
      { options: { ...ON, anonymousOnly: true }, headers: member },
      /without it/,
      { options: ON },
    ],
    [
      ['any-cookie'],
      { options: {}, ahead: doing((req, res) => res.cookie('a', 'b')) },
      /^Turn `autoVary` on/,
      { options: ON },
    ],
    [
      ['set-cookie'],
      { handler: sending({ 'set-cookie': 'a=b' }) },
      /^Move what sets/,
      { ahead: doing((req, res) => res.cookie('a', 'b')), handler: page },
    ],
    [
      ['private'],
      { handler: sending({ 'cache-control': 'private' }), headers: member },
      /^The handler marks it `private`: remove that .* `user` .* expire/,
      { handler: page },
    ],
    [
      ['private', 'cookie'],
      { options: {}, handler: sending({ 'cache-control': 'private' }), headers: member },
      /`private`.* Turn `autoVary` on/,
      { options: ON, handler: page },
    ],
    [
      ['personal-input'],
      { handler: reading((req) => req.get('cookie')), headers: member },
      /through holes/,
      { options: { ...ON, ...name }, handler: withHole },
    ],
    [
      ['helper'],
      { ahead: translating, handler: reading((req, res) => res.locals.t('a')), headers: member },
      /^Name the helper in `autoVary: { ignore }`/,
      { options: { autoVary: { ignore: ['locals:t'] } } },
    ],
    [
      ['user-object'],
      { ahead: rollingLogin, handler: reading((req) => req.user?.name), headers: member },
      /^The user cannot be compared/,
      { options: { ...ON, ...name }, handler: withHole },
    ],
    [
      ['user-agent'],
      {
        ...LONG,
        handler: reading(isMobile),
        headers: (n) => ({ 'user-agent': `${n % 2 ? 'Mobile' : 'Desk'}/${n}` }),
      },
      /^Put the few kinds/,
      { options: { key: isMobile, autoVary: { ignore: ['header:user-agent'] } } },
    ],
    [
      ['user-agent'],
      { ...LONG, handler: reading(isMobile), headers: (n) => ({ ...member(n), 'user-agent': `Desk/${n}` }) },
      /^Put the few kinds/,
      { options: { key: isMobile, autoVary: { ignore: ['header:user-agent'] } } },
    ],
    [
      ['unique-input'],
      { ...LONG, handler: reading((req) => req.get('x-id') && 'a'), headers: (n) => ({ 'x-id': n }) },
      /ignore/,
      { options: { autoVary: { ignore: ['header:x-id'] } } },
    ],
    [
      ['session-changed'],
      { ahead: doing((req) => (req.session = {})), handler: reading((req) => (req.session.seen = 1)) },
      /^Move that change/,
      { ahead: doing((req) => (req.session = { seen: 1 })), handler: page },
    ],
    [['no-store'], { handler: sending({ 'cache-control': 'no-store' }) }, /^Remove/, { handler: page }],
    [
      ['no-cache'],
      { handler: (req, res) => res.set('cache-control', 'no-cache').end('page') },
      /^Remove `no-cache`/,
      { handler: page },
    ],
    [['no-lifetime'], { options: { timeout: 0 } }, /^Raise `timeout`/, { options: { timeout: 60 } }],
    [
      ['vary-star'],
      { handler: sending({ vary: '*' }) },
      /^Name the headers/,
      { handler: sending({ vary: 'Accept' }) },
    ],
    [['status'], { handler: sending({}, 404) }, /`statuses`/, { options: { statuses: [200, 404] } }],
    [
      ['too-large'],
      { options: { maxBodySize: 2 } },
      /^Raise `maxBodySize`/,
      { options: { maxBodySize: 20 } },
    ],
    [
      ['too-many-tags'],
      { options: { tags: Array.from({ length: 1001 }, (_, n) => `${n}`) } },
      /collection/,
      { options: { tags: ['all'] } },
    ],
    [['skip'], { options: { skip: () => true } }, /^Narrow `skip`/, { options: { skip: () => false } }],
    [
      ['query'],
      { options: { query: 'bypass' }, query: (n) => `?ref=${n}` },
      /only/,
      { options: { query: { only: [] } } },
    ],
    [
      ['query-echo'],
      { handler: reading((req) => req.url), query: (n) => `?utm_source=mail${n}` },
      /^Build links without/,
      { handler: reading((req) => req.path) },
    ],
    [
      ['csp-nonce'],
      { handler: sending({ 'content-security-policy': "script-src 'nonce-abcdefghijklmnop1'" }) },
      /policy ahead of the look-up/,
      {
        ahead: doing((req, res) =>
          res.set('content-security-policy', "script-src 'nonce-abcdefghijklmnop1'"),
        ),
        handler: page,
      },
    ],
    [
      ['request-body'],
      { headers: () => ({ 'content-length': 3 }), body: 'a=1' },
      /^Move its parameters into the URL/,
      { headers: () => ({}), body: undefined, query: () => '?a=1' },
    ],
    [
      ['request-no-store'],
      { options: { honorRequestDirectives: true }, headers: () => ({ 'cache-control': 'no-store' }) },
      /^Turn `honorRequestDirectives` off/,
      { options: { honorRequestDirectives: false } },
    ],
    [
      ['no-lookup'],
      { layers: (page) => [updateCache(), page, fetchFromCache()] },
      /^Mount `fetchFromCache\(\)` ahead/,
      { layers: (page) => [updateCache(), fetchFromCache(), page] },
    ],
    [
      ['too-many-inputs'],
      { handler: reading((req) => MANY.some((n) => req.get(`x-${n}`))) },
      /^Name those that the page does not depend on/,
      { options: { autoVary: { ignore: MANY.map((n) => `header:x-${n}`) } } },
    ],
    [
      ['token-in-body'],
      {
        ahead: doing((req, res) => res.cookie('form', randomUUID())),
        handler: reading((req, res) => res.get('set-cookie')),
      },
      /^Print the token through a hole/,
      { options: { ...ON, holes: { name: (req, res) => res.get('set-cookie') } }, handler: withHole },
    ],
    [
      ['hole-in-header'],
      { options: name, handler: (req, res) => res.set('x-name', `${hole(res, 'name')}`).send('page') },
      /^Set that header in middleware ahead/,
      { ahead: doing((req, res) => res.set('x-name', 'Ann')), handler: page },
    ],
    [
      ['too-many-holes'],
      {
        options: rows,
        visits: inMatrix(24, 6),
        handler: reading((req, res) => Array.from({ length: 2001 }, (_, n) => hole(res, 'rows', n))),
      },
      /^Use one hole for a whole list/,
      {
        handler: reading((req, res) =>
          hole(
            res,
            'rows',
            Array.from({ length: 2001 }, (_, n) => n),
          ),
        ),
      },
    ],
    // Each page is stored, so no request meets an obstacle.
    [
      [],
      { ...LONG, query: (n) => `?n=${n}` },
      /more often than they are served/,
      { options: { query: { ignore: ['n'] } } },
    ],
  ])('gives hits to a site with %j', async (obstacles, given, advice, remedy) => {
    const before = await run(given);
    expect(before.obstacles.map(({ reason }) => reason)).toEqual(obstacles);
    expect(before.change.advice).toMatch(advice);
    const { visits = VISITS } = given;
    const least = Math.max(before.hits + (visits * 5) / 12, visits * 0.75);
    expect((await run({ ...given, ...remedy })).hits).toBeGreaterThanOrEqual(least);
  });

  test('is to wait where there has been one visitor, and the second brings hits', async () => {
    const { change } = await run({ headers: () => member(1) });
    expect(change).toEqual({ advice: expect.stringContaining('waits for a second visitor'), requests: 0 });
    expect((await run({ headers: (n) => member(n % 2) })).hits).toBeGreaterThanOrEqual(VISITS * 0.75);
  });

  test.each([[{}], [ON]])('is absent for a route that always redirects, with %j', async (options) => {
    const handler = (req, res) => res.redirect('/login');
    expect(
      (await run({ options, handler, headers: (n) => (n % 2 ? member(n) : {}) })).change,
    ).toBeUndefined();
  });

  test('promises only the requests whose obstacles it would all remove', async () => {
    const handler = (req, res) =>
      sending(req.query.stream ? { 'content-type': 'text/event-stream' } : {})(req, res);
    const { change } = await run({
      ...LONG,
      options: {},
      handler,
      headers: member,
      query: (n) => (n < 20 ? '?stream=1' : ''),
    });
    expect(change).toEqual({ advice: expect.stringMatching(/^Turn `autoVary` on/), requests: 4 });
  });

  test("inspect gives the dashboard's advice, and is told no name of an input", async () => {
    const handler = (req, res) => res.set('cache-control', 'private').send(res.locals.t('page'));
    const { url, change } = await run({ ahead: translating, handler, headers: member });
    const { stdout } = await quickCli(['inspect', url, '-H', 'Cookie: sid=1']);
    expect(change.advice).toMatch(/`private`.* helper/);
    expect(stdout).toContain(`What to do: ${change.advice}\n`);
    const { headers } = await fetch(url, { headers: { 'cachepage-inspect': '1' } });
    expect(headers.get('cache-status')).toMatch(/; obstacles="private helper"$/);
  });
});

describe("the warning that the session's cookie is ignored", () => {
  const stored = (name) => session({ name, secret: 'key', resave: false, saveUninitialized: false });
  const signed = (name) => cookieSession({ name, keys: ['key'] });
  beforeEach(() => processWide('warnings', () => new Map()).clear());

  test.each([
    ['express-session', [stored('shop')], { cookies: { ignore: ['sh*'] } }, 'shop'],
    ['cookie-session', [signed('shop')], { cookies: 'ignore' }, 'shop'],
    [
      'cookie-session with its default name',
      [cookieSession({ keys: ['key'] })],
      { cookies: 'ignore' },
      'session',
    ],
    ['a session behind the look-up', [], { cookies: { ignore: ['shop'] } }, 'shop'],
    [
      'a name that sessions usually have',
      [
        doing((req, res) => {
          req.session = {};
          res.cookie('cart', 1);
        }),
      ],
      { cookies: 'ignore' },
      'PHPSESSID',
    ],
    ['a request that is skipped', [stored('shop')], { cookies: 'ignore', skip: () => true }, undefined],
    ['another ignored cookie', [stored('shop')], { cookies: { ignore: ['theme'] } }, undefined],
    ['a session that joins the key', [stored('shop')], { cookies: { vary: ['shop'] } }, undefined],
    ['autoVary', [stored('shop')], { cookies: 'ignore', autoVary: true }, undefined],
  ])('with %s', async (_, ahead, options, name) => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const app = await site(
      [...ahead, cachePage(options), ...(ahead.length > 0 ? [] : [stored('shop')])],
      (req, res) => {
        req.session.cart = 1;
        res.send('page');
      },
    );
    const cookie = `${name === 'PHPSESSID' ? name : 'theme'}=1; ${cookiesOf(await app.get())}`;
    await times(2, () => app.get('/', { cookie }));
    const warnings = warn.mock.calls.filter(([, type]) => type === 'CacheSessionWarning');
    const wording = new RegExp(`^cachePage: the cookies option ignores "${name}", which is the session's`);
    expect(warnings.map(([message]) => message)).toEqual(name ? [expect.stringMatching(wording)] : []);
  });
});
