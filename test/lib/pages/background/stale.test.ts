import { AsyncLocalStorage } from 'node:async_hooks';
import compression from 'compression';
import { cacheMiddleware, cachePage } from 'cachepage';
import { doing, gate, site, sleep, stopClock, times, until } from '../../../support/http';

let advance;
beforeEach(() => void (advance = stopClock()));

describe('staleWhileRevalidate', () => {
  test('answers at once, and renders once in the background', async () => {
    const finish = gate();
    const app = await site(cachePage(10, { staleWhileRevalidate: 30 }), async (req, res, n) => {
      if (n > 1) await finish;
      res.send(`render ${n}`);
    });
    await app.get();
    advance(15);
    for (const reply of await times(10, () => app.get())) {
      expect(reply).toMatchObject({
        text: 'render 1',
        cache: 'hit; ttl=-5; detail=stale-while-revalidate',
        headers: { age: '15' },
      });
    }
    finish.open();
    await until(async () => (await app.get()).text === 'render 2');
    expect(app.renders).toBe(2);
  });

  test.each([
    ['past its window', 'max-age=10', 40, 'render 2'],
    ['with must-revalidate', 'max-age=10, must-revalidate', 11, 'render 2'],
    ['with proxy-revalidate', 'max-age=10, proxy-revalidate, stale-while-revalidate=99', 11, 'render 2'],
    ['with a shorter window of its own', 'max-age=10, stale-while-revalidate=1', 11, 'render 2'],
    ['with a longer window of its own', 's-maxage=10, stale-while-revalidate=99', 100, 'render 1'],
    ['that was never fresh', 'max-age=0', 1, 'render 2'],
  ])('a page %s', async (_, cacheControl, seconds, text) => {
    const app = await site(cacheMiddleware({ staleWhileRevalidate: 30 }), (req, res, n) =>
      res.set('Cache-Control', cacheControl).send(`render ${n}`),
    );
    await app.get();
    advance(seconds);
    expect((await app.get()).text).toBe(text);
  });

  test("the background render of a shared page has none of the visitor's credentials or context", async () => {
    const context = new AsyncLocalStorage();
    const seen = [];
    const remember = (req, res, next) => (req.get('authorization') ? context.run('ann', next) : next());
    const options = {
      staleWhileRevalidate: 30,
      cookies: { vary: ['lang'] },
      credentialHeaders: ['x-secret'],
    };
    const app = await site([remember, cachePage(10, options)], (req, res, n) => {
      seen.push({ ...req.headers, context: context.getStore(), secure: req.secure });
      res.set('Cache-Control', 'public').vary('X-V').send(`render ${n}`);
    });
    app.app.set('trust proxy', 'loopback');
    const shared = { host: 'site.test', 'x-v': '1', 'x-forwarded-proto': 'https', cookie: 'lang=de' };
    await app.get('/?q', shared);
    advance(11);
    await app.get('/?q', {
      ...shared,
      cookie: 'sid=1; lang=de',
      authorization: 'A',
      'x-secret': 's',
      range: 'bytes=0-1',
    });
    await until(async () => (await app.get('/?q', shared)).text === 'render 2');
    expect(seen[1]).toEqual({
      ...shared,
      connection: 'close',
      'if-none-match': expect.any(String),
      secure: true,
    });
  });

  test("a user's own copy is refreshed as that user", async () => {
    const app = await site(
      cachePage(10, { staleWhileRevalidate: 30, user: (req) => req.get('authorization') }),
      (req, res, n) => res.send(`${req.get('authorization')} ${n}`),
    );
    await app.get('/', { authorization: 'ann' });
    advance(11);
    await until(async () => (await app.get('/', { authorization: 'ann' })).text === 'ann 2');
    expect(app.renders).toBe(2);
  });

  test.each([
    [500, 200],
    [404, 404],
  ])('after a background %d, the next visitor gets a %d', async (status, next) => {
    const app = await site(cachePage(10, { staleWhileRevalidate: 30 }), (req, res, n) =>
      res.sendStatus(n > 1 ? status : 200),
    );
    await app.get();
    advance(11);
    await app.get();
    await until(() => app.renders === 2).then(() => sleep(20));
    expect((await app.get()).status).toBe(next);
  });
});

describe('staleIfError', () => {
  const PAGE = 'the old page '.repeat(200);
  const failing =
    (fail, cacheControl = []) =>
    (req, res, n) =>
      n > 1 ? fail(res) : res.set({ 'X-Old': '1', 'Cache-Control': cacheControl }).send(PAGE);

  describe.each([
    ['outside', (layer) => [compression(), layer]],
    ['inside', (layer) => [layer, compression({ threshold: 0 })]],
  ])('with compression %s', (_, stack) => {
    test.each([
      ['throws', () => Promise.reject(new Error('down'))],
      ['sends a 503', (res) => res.set('Retry-After', '9').cookie('a', 'b').status(503).send('down')],
      [
        'streams a 502',
        (res) => (res.writeHead(502, 'Oh', { 'Retry-After': '9' }).write('do'), res.end('wn')),
      ],
    ])('the old page stands in when the handler %s', async (_, fail) => {
      let id = 0;
      const app = await site(
        [doing((req, res) => res.set('X-Id', String(++id))), ...stack(cachePage(10, { staleIfError: 30 }))],
        failing(fail),
      );
      const get = () => app.get('/', { 'accept-encoding': 'gzip' });
      await get();
      await until(async () => (await get()).cache === 'hit');
      advance(12);
      const reply = await get();
      expect(reply).toMatchObject({
        status: 200,
        statusMessage: 'OK',
        text: PAGE,
        cache: expect.stringMatching(/^fwd=stale; fwd-status=50\d; ttl=-2; detail=stale-if-error$/),
      });
      expect(reply.headers).toMatchObject({ 'x-old': '1', 'x-id': String(id), 'content-encoding': 'gzip' });
      expect(
        ['retry-after', 'set-cookie', 'content-security-policy'].filter((name) => reply.headers[name]),
      ).toEqual([]);
    });
  });

  test.each([
    ['past its window', 40, 500, 'max-age=10', {}],
    ['with must-revalidate', 11, 500, 'max-age=10, must-revalidate', {}],
    ['for a 404', 11, 404, 'max-age=10', {}],
    ['for a visitor who could not have had it', 11, 500, 'max-age=10', { cookie: 'sid=1' }],
  ])('it does not stand in %s', async (_, seconds, status, cacheControl, headers) => {
    const app = await site(
      cacheMiddleware({ staleIfError: 30 }),
      failing((res) => res.sendStatus(status), cacheControl),
    );
    await app.get();
    advance(seconds);
    expect((await app.get('/', headers)).status).toBe(status);
  });
});
