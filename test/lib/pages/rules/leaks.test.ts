// Ways in which real libraries, at their defaults, could make one visitor's page reach another.
import { cpSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import compression from 'compression';
import cookieParser from 'cookie-parser';
import express from 'express';
import express4 from 'express4';
import i18next from 'i18next';
import * as i18nextHttp from 'i18next-http-middleware';
import { cacheControl, cacheMiddleware, cachePage, patchCacheControl, withFrontDoor } from 'cachepage';
import { describeInBrowser } from '../../../support/browser';
import { doing, serve, site, stopClock, until, withHeaders } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { ROOT } from '../../../support/processes';

const dir = mkdtempSync(join(tmpdir(), 'cachepage-'));
for (const name of ['ann', 'bob']) writeFileSync(join(dir, name), `bill of ${name}`);
afterAll(() => rmSync(dir, { recursive: true }));

const userOf = (req) => /user=(\w+)/.exec(req.headers.cookie)?.[1];
const as = (name) => ({ cookie: `user=${name}` });

describe.each(
  inMatrix([
    ['Express 5', express],
    ['Express 4', express4],
  ]),
)('files on %s', (_, make) => {
  const bills = (layers, send) =>
    serve(
      make().get('/', layers, (req, res) =>
        userOf(req) ? send(res, join(dir, userOf(req))) : res.sendStatus(401),
      ),
    );
  const download = (options) => (res, file) => res.download(file, 'bill.txt', { maxAge: '1h', ...options });

  test.each([
    ['site-wide', () => [cacheMiddleware()], download({})],
    ['on a route', () => [cachePage(60)], download({ immutable: true })],
    [
      'with no other header',
      () => [cachePage(60)],
      download({ acceptRanges: false, lastModified: false, etag: false }),
    ],
    ['under a wrapper', () => [cachePage(60), cacheControl({ noTransform: true })], download({})],
    ['compressed', () => [cacheMiddleware(), compression({ threshold: 0 })], download({})],
  ])("the public that send writes does not share a member's file: %s", async (_, layers, send) => {
    const app = await bills(layers(), send);
    expect((await app.get('/', as('ann'))).text).toBe('bill of ann');
    expect((await app.get('/', as('bob'))).text).toBe('bill of bob');
    expect((await app.get('/')).status).toBe(401);
  });

  test.each([
    ['a wrapper', [cacheControl({ public: true })], download({})],
    ['its own header', [], (res, file) => res.set('Cache-Control', 'public, max-age=60').sendFile(file)],
    ["send's headers option", [], download({ headers: { 'Cache-Control': 'public, max-age=60' } })],
  ])('the app shares a file by %s', async (_, layers, send) => {
    const app = await bills([cacheMiddleware(), ...layers], send);
    await app.get('/', as('ann'));
    expect((await app.get('/', as('bob'))).cache).toBe('hit');
  });

  test("a stranger's file does not become public when it is checked again", async () => {
    const advance = stopClock();
    const app = await serve(
      make().get('/', cacheMiddleware(), (req, res) =>
        res.sendFile(join(dir, userOf(req) ?? 'bob'), { maxAge: 5000 }),
      ),
    );
    await app.get();
    advance(6);
    await app.get();
    expect((await app.get()).cache).toBe('hit');
    expect((await app.get('/', as('ann'))).text).toBe('bill of ann');
  });

  test("nor does send's public share a file that comes through a proxy", async () => {
    const { port } = await bills([], download({}));
    const app = await site(cacheMiddleware(), (req, res) =>
      get({ host: '127.0.0.1', port, headers: req.headers }, (reply) =>
        reply.pipe(res.writeHead(reply.statusCode, reply.headers)),
      ),
    );
    await app.get('/', as('ann'));
    expect((await app.get('/', as('bob'))).text).toBe('bill of bob');
  });

  test('a hit keeps a Latin-1 file name', async () => {
    const app = await serve(
      make().get('/', cachePage(60), (req, res) => res.download(join(dir, 'ann'), 'résumé.pdf')),
    );
    const [miss, hit] = [await app.get(), await app.get()];
    expect(hit.cache).toBe('hit');
    expect(hit.headers['content-disposition']).toBe(miss.headers['content-disposition']);
  });
});

describe('s-maxage', () => {
  const gated = (say) =>
    site(cacheMiddleware(), (req, res) => (say(res), res.send(userOf(req) ?? 'stranger')));

  test("a framework's header shares nothing between members and strangers", async () => {
    const app = await gated((res) => res.setHeader('Cache-Control', 's-maxage=31536000'));
    const texts = [];
    for (const headers of [as('ann'), {}, as('bob'), { ...as('cy'), authorization: 'x' }, {}])
      texts.push((await app.get('/', headers)).text);
    expect([texts, app.renders]).toEqual([['ann', 'stranger', 'bob', 'cy', 'stranger'], 4]);
  });

  test('it shares a page among requests with Authorization, and not with an API key', async () => {
    const login = doing((req) => (req.user = req.headers.authorization));
    const app = await site([login, cacheMiddleware()], withHeaders({ 'Cache-Control': 's-maxage=60' }));
    await app.get('/', { authorization: 'ann' });
    expect((await app.get('/', { authorization: 'bob' })).cache).toBe('hit');
    expect((await app.get('/', { 'x-api-key': 'k' })).cache).toBe('fwd=bypass; detail=credential-header');
  });

  test('through our helper it shares a page with all', async () => {
    const app = await gated((res) => patchCacheControl(res, { sMaxage: 60 }));
    await app.get('/', as('ann'));
    expect((await app.get('/', as('bob'))).cache).toBe('hit');
  });
});

describe('two copies of the package', () => {
  let other;
  beforeAll(() => {
    cpSync(join(ROOT, 'dist'), join(dir, 'copy'), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules'), join(dir, 'node_modules'));
    other = require(join(dir, 'copy'));
  });
  const guard = (req, res, next) => (req.headers['x-pass'] ? next() : res.sendStatus(403));

  test.each([
    ['outside', () => [other.cacheMiddleware(), guard, cachePage(60)]],
    ['inside', () => [cacheMiddleware(), guard, other.cachePage(60)]],
  ])('a guard between them runs, with the other %s', async (_, layers) => {
    const app = await site(layers());
    await app.get('/', { 'x-pass': '1' });
    expect((await app.get()).status).toBe(403);
    expect((await app.get('/', { 'x-pass': '1' })).cache).toBe('hit');
  });

  test("one's tags and expiries reach the other's pages", async () => {
    const app = await site(cachePage(60), async (req, res, n) => {
      other.addCacheTags(res, 'a');
      res.send(`${n} ${await other.cacheFragment('f', { tags: 'b' }, () => 'part')}`);
    });
    await app.get();
    expect((await app.get()).text).toBe('1 part');
    await other.expireTags('a');
    expect((await app.get()).text).toBe('2 part');
    await other.expireTags('b');
    expect((await app.get()).text).toBe('3 part');
  });
});

describe('a dropped parameter', () => {
  const options = { query: { ignore: ['fbclid'] } };
  const escape = (text) => text.replace(/[<"&]/g, (mark) => `&#${mark.charCodeAt(0)};`);

  test.each([
    ['in a link', 'IwAR0abc', (req, res) => res.send(`<a href="?${new URLSearchParams(req.query)}">`)],
    ['as escaped text', 'a<b> "é"', (req, res) => res.send(escape(req.query.fbclid ?? ''))],
    [
      'with named entities',
      'café:7',
      (req, res) => res.send(req.query.fbclid?.replace('é:', '&eacute;&colon;') ?? ''),
    ],
    [
      'with a control character by its number',
      'ann\x92secret',
      (req, res) => res.send(req.query.fbclid?.replace('\x92', '&#146;') ?? ''),
    ],
    ['behind a percent sign', '41secret', (req, res) => res.send(`100%${req.query.fbclid ?? ''}`)],
    ['behind an ampersand', 'amp;secret', (req, res) => res.send(`x&${req.query.fbclid ?? ''}`)],
    ['in JSON', 'a"b\\c', (req, res) => res.json(req.query)],
    ['encoded twice', 'a b/c', (req, res) => res.send(`/login?to=${encodeURIComponent(req.url)}`)],
    [
      'in a stream',
      'IwAR0abc',
      (req, res) => ([...req.url].forEach((letter) => res.write(letter)), res.end()),
    ],
    ['when it is short', '7', (req, res) => res.send(`id ${req.query.fbclid}`)],
    [
      'in Base64',
      'IwAR0abcdefg',
      (req, res) => res.send(`?next=${Buffer.from(req.url).toString('base64url')}`),
    ],
    ['cut short', 'IwAR0'.repeat(9), (req, res) => res.send(`${req.query.fbclid?.slice(0, 20)}...`)],
    ['in a header', 'IwAR0abc', (req, res) => res.links({ next: req.url }).send('page')],
  ])('that is echoed %s is not stored', async (_, value, handler) => {
    const app = await site([cacheMiddleware(options), compression({ threshold: 0 })], handler);
    const gzip = { 'accept-encoding': 'gzip' };
    await app.get(`/?fbclid=${encodeURIComponent(value)}`, gzip);
    expect((await app.get('/', gzip)).cache).toBe('fwd=uri-miss');
    expect((await app.get('/?fbclid=other', gzip)).cache).toBe('hit');
  });

  test.each(['amp;secret', 'copy;secret=', 'lt%3Bsecret'])(
    'that is named %s and echoed is not stored',
    async (name) => {
      const app = await site(cacheMiddleware({ query: { only: ['a'] } }), (req, res) => res.json(req.url));
      expect((await app.get(`/?a=1&${name}`)).cache).toBe('fwd=uri-miss; detail=query-echo');
      expect((await app.get('/?a=1')).text).not.toContain('secret');
    },
  );

  test('reaches the handler, and a page that does not echo it is stored', async () => {
    const seen = [];
    const app = await site(
      cacheMiddleware(options),
      (req, res) => (seen.push(req.query.fbclid), res.send('fbclid')),
    );
    await app.get('/?fbclid=IwAR0abc');
    expect([(await app.get()).cache, seen]).toEqual(['hit', ['IwAR0abc']]);
  });
});

test('a language that i18next sets ahead of the look-up is in the key, at the front door too', async () => {
  const i18n = i18next.createInstance().use(i18nextHttp.LanguageDetector);
  const resources = { en: { translation: { hi: 'Hello' } }, de: { translation: { hi: 'Hallo' } } };
  await i18n.init({ resources, fallbackLng: 'en', preload: ['en', 'de'] });
  const app = express().use(i18nextHttp.handle(i18n), cacheMiddleware({ frontDoor: true }), (req, res) =>
    res.send(req.t('hi')),
  );
  const { get } = await serve(withFrontDoor(app));
  const seen = [];
  for (const language of ['de', 'de', 'en', 'de', 'en']) {
    const { text, headers, cache } = await get('/', { 'accept-language': language });
    seen.push(`${text} ${headers['content-language']} ${cache}`);
    expect(headers.vary).toBe('Accept-Language, Cookie');
  }
  expect(seen).toEqual([
    'Hallo de fwd=uri-miss',
    'Hallo de hit',
    'Hello en fwd=uri-miss',
    'Hallo de hit',
    'Hello en hit',
  ]);
});

test('a language that is detected behind the look-up makes the page vary', async () => {
  const detect = doing((req) => (req.language = req.acceptsLanguages('en', 'de')));
  const app = await site([cacheMiddleware(), detect], (req, res) => res.send(req.language));
  for (const language of ['de', 'en', 'de'])
    expect((await app.get('/', { 'accept-language': language })).text).toBe(language);
  expect(app.renders).toBe(2);
});

test.each([
  ['a cookie parser', cookieParser(), 'Cookie'],
  ['an empty user', doing((req) => (req.user = undefined)), 'Cookie'],
  ['an empty auth', doing((req) => (req.auth = null)), 'Cookie'],
  ['none of those', doing(() => {}), undefined],
])('Vary, with %s on either side of the look-up', async (_, middleware, vary) => {
  for (const layers of [
    [middleware, cacheMiddleware()],
    [cacheMiddleware(), middleware],
  ]) {
    const app = await site(layers);
    expect([(await app.get()).headers.vary, (await app.get()).headers.vary]).toEqual([vary, vary]);
  }
});

describeInBrowser('a login by signed cookie', (open) => {
  test('shows at once', async () => {
    const app = express().use(
      cookieParser('secret'),
      doing((req) => (req.user = req.signedCookies.user)),
      cacheMiddleware(),
    );
    app.get('/login', (req, res) => res.cookie('user', 'ann', { signed: true }).send('in'));
    app.get('/', (req, res) => res.send(`Hello ${req.user ?? 'stranger'}`));
    const { url } = await serve(app);
    const page = await open();
    for (const path of ['/', '/login', '/']) await page.goto(url + path);
    expect(await page.textContent('body')).toBe('Hello ann');
  });
});

test("one request's headers are not replayed", async () => {
  const headers = { 'Server-Timing': 'db;dur=5', 'X-Request-Id': '1', 'X-Shard-7': 'a', 'X-Kept': 'yes' };
  const app = express().use(cacheMiddleware({ perRequestHeaders: ['x-shard-*'], frontDoor: true }));
  const { get } = await serve(withFrontDoor(app.use((req, res) => res.set(headers).send('page'))));
  const present = (reply) => Object.keys(headers).filter((name) => reply.headers[name.toLowerCase()]);
  expect(present(await get())).toHaveLength(4);
  expect(present(await get('/', { origin: 'http://a.test' }))).toEqual(['X-Kept']);
  await until(async () => (await get()).cache === 'hit; detail=front-door');
  expect(present(await get())).toEqual(['X-Kept']);
});
