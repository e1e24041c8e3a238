import { randomBytes, randomUUID } from 'node:crypto';
import ejs from 'ejs';
import express from 'express';
import session from 'express-session';
import { cacheDashboard, cacheMiddleware, cacheTags, expireTags, getCacheStats } from 'cachepage';
import { addEvidence, noEvidence, suggestionOf } from '../../../../lib/observe/evidence';
import { cookiesOf, doing, serve, site } from '../../../support/http';
import { forgetTrial, pasted } from '../../../support/trial';

beforeEach(forgetTrial);

const NOTHING = { options: {}, holes: [], tables: [] };
const TRIAL = { verify: 1, autoVary: true };
const ignored = () => getCacheStats().suggestion.options.autoVary?.ignore ?? [];

async function visit(app, count, headersOf = () => ({}), path = '/') {
  for (let n = 0; n < count; n++) await app.get(path, headersOf(n));
}

describe('a shop with sessions, a token, a helper, a tracer and a header that matters', () => {
  const VIEW = ejs.compile(
    '<p><%= name %> <%= price(7) %> <%= currency %><% if (name === "2") { %><input value="<%= _csrf %>"><% } %>',
  );
  class Tracer {
    mark() {}
  }

  async function openShop(options) {
    const shop = { renders: 0 };
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.use(session({ secret: 'key', resave: false, saveUninitialized: true }), (req, res, next) => {
      res.locals._csrf = req.session.secret ??= randomBytes(20).toString('base64');
      res.locals.price = (amount) => amount.toFixed(2);
      req.tracer = new Tracer();
      res.set('X-Own-Token', req.session.secret);
      next();
    });
    app.use(cacheMiddleware({ ...options, keyPrefix: randomUUID() }));
    app.get('/items/:name', (req, res) => {
      shop.renders++;
      req.tracer.mark();
      res.send(VIEW({ ...res.locals, name: req.params.name, currency: req.get('x-currency') }));
    });
    return Object.assign(shop, await serve(app));
  }

  /** Checks every page, and gives the share of renders that were saved. */
  async function crowd(shop, visitors) {
    const PAGES = [0, 1, 2, 3, 0, 1, 2, 3];
    for (let n = 0; n < visitors; n++) {
      const headers = { 'x-currency': n % 3 ? 'EUR' : 'USD' };
      for (const page of PAGES) {
        const name = (page + n) % 4;
        const reply = await shop.get(`/items/${name}`, headers);
        if (reply.headers['set-cookie']) headers.cookie = cookiesOf(reply);
        const form = name === 2 ? `<input value="${reply.headers['x-own-token']}">` : '';
        expect(reply.text).toBe(`<p>${name} 7.00 ${headers['x-currency']}${form}`);
      }
    }
    return 1 - shop.renders / (visitors * PAGES.length);
  }

  test('goes from no hits to 85% of renders saved by pasting the dashboard’s code twice', async () => {
    jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    let options = { autoVary: true };
    expect(await crowd(await openShop(options), 3)).toBe(0);
    for (let round = 0; round < 2; round++) {
      forgetTrial();
      const shop = await openShop({ ...options, verify: 1 });
      await crowd(shop, 12);
      const { code, suggestion, routes } = JSON.parse((await shop.get('/cache?part=stats')).text);
      expect(routes['/items/:name'].change.advice).toMatch(/helper.* through holes/);
      expect(suggestion).toEqual(getCacheStats().suggestion);
      expect(suggestion.options).toEqual({ autoVary: { ignore: ['locals:price', 'req:tracer'] } });
      options = { ...options, ...pasted(code.options) };
    }
    expect(Object.keys(options.holes)).toEqual(['_csrf']);
    expect(await crowd(await openShop(options), 30)).toBeGreaterThanOrEqual(0.85);
  }, 60_000);
});

describe('an input', () => {
  beforeEach(() => void jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));
  const withHelper = doing((req) => {
    const tenant = req.get('x-tenant');
    req.label = () => tenant ?? 'none';
  });
  const labelled = (req, res) => res.send(req.label());

  test('is offered only after many equal responses, and never outside a trial', async () => {
    await visit(await site([withHelper, cacheMiddleware({ autoVary: true, verify: 0.5 })], labelled), 12);
    const app = await site([withHelper, cacheMiddleware(TRIAL)], labelled);
    await visit(app, 10);
    expect(getCacheStats().suggestion).toEqual(NOTHING);
    await visit(app, 1);
    expect(ignored()).toEqual(['req:label']);
  });

  test.each([
    ['its body', (req, res) => res.send(req.label())],
    ['its status', (req, res) => res.status(req.label() === 'b' ? 403 : 200).send('page')],
    ['a header', (req, res) => res.set('X-Label', req.label()).send('page')],
    [
      'the end of a private stream',
      (req, res) => res.set('Cache-Control', 'private').write('a', () => res.end(req.label())),
    ],
  ])('is ruled out by one response on another route that differs in %s', async (_, handler) => {
    const app = await site([withHelper, cacheMiddleware(TRIAL)], (req, res) =>
      req.path === '/' ? res.send(req.label() && 'page') : handler(req, res),
    );
    await visit(app, 12);
    expect(ignored()).toEqual(['req:label']);
    await visit(app, 2, (n) => ({ 'x-tenant': 'ab'[n], cookie: `sid=${n}` }), '/other');
    expect(ignored()).toEqual([]);
  });

  test.each([429, 500])('is ruled out by a guard that refuses with %i, unlike a helper', async (status) => {
    const app = await site([withHelper, cacheMiddleware(TRIAL)], (req, res) =>
      res.status(req.label() && req.get('x-plan') ? 200 : status).send('page'),
    );
    await visit(app, 12, (n) => ({ 'x-plan': n }));
    expect(ignored()).toEqual(['header:x-plan', 'req:label']);
    await visit(app, 1);
    expect(ignored()).toEqual(['req:label']);
  });

  test('is not ruled out by a page that changed with an expiry of its data', async () => {
    let version = 0;
    const app = await site([withHelper, cacheMiddleware(TRIAL), cacheTags('posts')], (req, res) =>
      res.send(req.label() + version),
    );
    await visit(app, 6);
    version++;
    await expireTags('posts');
    await visit(app, 6);
    expect(ignored()).toEqual(['req:label']);
  });

  test('is not offered where something else keeps the page out', async () => {
    const app = await site([withHelper, cacheMiddleware(TRIAL)], (req, res) =>
      res.set('Cache-Control', 'private').send(req.label()),
    );
    await visit(app, 12);
    expect(getCacheStats().suggestion).toEqual(NOTHING);
  });

  test.each([
    ['header:x-trace', (req) => req.get('x-trace'), true],
    ['locals:stamp', (req, res) => res.locals.stamp, true],
    ['a credential', (req) => req.get('authorization')],
    ['the Cookie header', (req) => req.get('cookie')],
    ['the user', (req) => req.user],
    ['a copy of the user', (req, res) => res.locals.me],
    ['a key of the session', (req) => req.session.level],
    ['a copy of a key of the session', (req, res) => res.locals.level],
    ['the address', (req) => req.ip],
    ['a header with the address', (req) => req.get('cf-connecting-ip')],
    ['the list of all headers', (req) => Object.keys(req.headers)],
  ])(
    'that never changes the page is offered, unless it is about access: %s',
    async (name, read, isOffered = false) => {
      const ahead = doing((req, res) => {
        const n = req.get('x-trace');
        req.session = { level: `level ${n}` };
        res.locals = { stamp: `at ${n}`, level: req.session.level, me: (req.user = { id: n }) };
      });
      const app = await site([ahead, cacheMiddleware(TRIAL)], (req, res) =>
        res.send(read(req, res) && 'page'),
      );
      const HEADERS = ['x-trace', 'authorization', 'cookie', 'x-forwarded-for', 'cf-connecting-ip'];
      await visit(app, 14, (n) => Object.fromEntries(HEADERS.map((header) => [header, `a=${n}`])));
      expect(ignored()).toEqual(isOffered ? [name] : []);
    },
  );
});

test.each([
  ['is offered where writes expire a page that stays the same', () => 'home', { expireOnWrite: false }],
  ['is not offered once a write has changed a page', (writes) => `home ${writes > 12}`, {}],
])('expireOnWrite: false %s', async (_, textAfter, options) => {
  let writes = 0;
  const app = await site(cacheMiddleware(TRIAL), (req, res) =>
    req.method === 'POST' ? res.redirect(++writes && '/') : res.send(textAfter(writes)),
  );
  for (let n = 0; n < 14; n++) {
    await app.send('POST', '/login');
    await app.get('/');
  }
  expect(getCacheStats().suggestion.options).toEqual(options);
});

test('evidence stays small, and what finds no room is never offered', () => {
  const evidence = addEvidence(noEvidence(), {
    matches: [
      [['req:a'], 50],
      [['req:b'], 50],
    ],
  });
  const flood = (from, to) => {
    for (let n = from; n < to; n++)
      addEvidence(evidence, {
        matches: [[[`req:m${n}`], 1]],
        conflicts: [[[`req:c${n}`], 1]],
        repeating: [`req:r${n}`],
      });
  };
  flood(0, 150);
  addEvidence(evidence, { conflicts: [[['req:a'], 1]] });
  expect(suggestionOf(evidence).options.autoVary.ignore).toEqual(['req:b']);
  flood(150, 2000);
  expect([suggestionOf(evidence), JSON.stringify(evidence).length < 20_000]).toEqual([NOTHING, true]);
});
