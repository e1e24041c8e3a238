import { createServer } from 'node:http';
import zlib from 'node:zlib';
import compression from 'compression';
import cors from 'cors';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import helmet from 'helmet';
import {
  cachePage,
  createCache,
  expirePage,
  fetchFromCache,
  getCacheStats,
  updateCache,
  warmPages,
  withFrontDoor,
} from 'cachepage';
import { backendOf, watched } from '../support/backends';
import { doing, maxAgeOf, serve, sleep, stopClock, until } from '../support/http';

const DOOR = 'hit; detail=front-door';
const TEXT = 'Welcome. '.repeat(300);

async function doorTo({
  outer = [],
  options = {},
  handler = (req, res) => res.send(TEXT),
  door = undefined,
} = {}) {
  const state = { entered: 0 };
  const app = express().set('trust proxy', 'loopback');
  app.use(
    doing(() => state.entered++),
    updateCache({ timeout: 60, frontDoor: true, ...options }),
    ...outer,
    fetchFromCache(),
    handler,
  );
  const site = Object.assign(state, { app }, await serve(withFrontDoor(app, door)));
  const learn = (...request) => until(async () => (await site.get(...request)).cache === DOOR);
  /** Whether the door ever answers this request. */
  const answers = async (...request) => {
    for (let i = 0; i < 3; i++) await site.get(...request).then(() => sleep(15));
    return (await site.get(...request)).cache === DOOR;
  };
  return Object.assign(site, { learn, answers });
}

test.each([[undefined], [['x-list']]])(
  'with uniqueHeaders %j, the door joins values as Node does',
  async (uniqueHeaders) => {
    const app = express().use(cachePage(60, { frontDoor: true }), (req, res) =>
      res.set('X-List', ['a', 'b']).send('page'),
    );
    const site = await serve(createServer({ uniqueHeaders }, withFrontDoor(app)));
    const listOf = ({ rawHeaders }) => rawHeaders.filter((_, index) => rawHeaders[index - 1] === 'X-List');
    const rendered = await site.get();
    const hit = await until(() => site.get().then((reply) => reply.cache === DOOR && reply));
    expect([listOf(rendered), listOf(hit)]).toEqual(Array(2).fill(uniqueHeaders ? ['a; b'] : ['a', 'b']));
  },
);

describe.each([
  ['in memory', () => createCache('memory://')],
  ['on a remote store', () => createCache({ backend: watched(backendOf(createCache('memory://'))) })],
])('%s', (_, open) => {
  test("a hit skips the app, with the page's final headers less those of one request", async () => {
    const own = doing((req, res) => res.set({ 'X-Request-Id': 'r', 'Server-Timing': 't', 'X-Shard': 's' }));
    const site = await doorTo({
      outer: [helmet(), rateLimit({ limit: 9999, standardHeaders: true }), own, compression()],
      options: { cache: open() },
      door: { perRequestHeaders: ['X-Shard'] },
    });
    const miss = await site.get('/', { 'accept-encoding': 'gzip' });
    await site.learn();
    const [entered, { hits }] = [site.entered, getCacheStats()];
    for (const coding of ['gzip', 'br', 'identity']) {
      const { text, raw, headers } = await site.get('/', { 'accept-encoding': coding });
      expect([text, headers['content-encoding'] ?? 'identity', Number(headers['content-length'])]).toEqual([
        TEXT,
        coding,
        raw.length,
      ]);
      for (const name of [
        'content-security-policy',
        'x-frame-options',
        'content-type',
        'cache-control',
        'expires',
        'vary',
        'etag',
      ]) {
        expect([name, headers[name]]).toEqual([name, miss.headers[name]]);
      }
      expect(Object.keys(headers).filter((name) => /request-id|timing|shard|ratelimit/.test(name))).toEqual(
        [],
      );
    }
    expect(await site.get('/', { 'if-none-match': miss.headers.etag })).toMatchObject({
      status: 304,
      cache: DOOR,
    });
    expect(await site.send('HEAD')).toMatchObject({
      text: '',
      cache: DOOR,
      headers: { 'content-length': '2700' },
    });
    expect([site.entered, getCacheStats().hits]).toEqual([entered, hits + 5]);
  });

  test('expiry, the lifetime and warming hold at the door', async () => {
    const advance = stopClock();
    let version = 0;
    const cache = open();
    const site = await doorTo({
      options: { cache, browserTimeout: 10 },
      handler: (req, res) => res.send(String(++version)),
    });
    await site.learn();
    advance(30);
    const aged = await site.get();
    expect([aged.headers.age, maxAgeOf(aged), Date.parse(aged.headers.expires) - Date.now()]).toEqual([
      '30',
      40,
      10_000,
    ]);
    const changes = [
      () => expirePage('/', { cache }),
      () => site.send('POST'),
      () => advance(60),
      () => warmPages(site.server, [site.url]),
    ];
    for (const change of changes) {
      const { text } = await site.get();
      await change();
      expect(Number((await site.get()).text)).toBeGreaterThan(Number(text));
      await site.learn();
    }
  });
});

test.each([
  [{ cookie: 'sid=1' }, {}],
  [{ cookie: 'sid=1' }, { cookies: 'ignore' }],
  [{ cookie: 'lang=de' }, { cookies: { vary: ['lang'] } }],
  [{ authorization: 'A' }, {}],
  [{ 'x-key': 'A' }, { credentialHeaders: ['X-Key'] }],
  [{ origin: 'http://a.test' }, {}],
  [{ range: 'bytes=0-1' }, {}],
  [{ 'if-match': '"x"' }, {}],
  [{ 'cache-control': 'no-cache' }, { honorRequestDirectives: true }],
])('a request with %j goes to the app, even for a public page (%j)', async (headers, options) => {
  const site = await doorTo({
    outer: [cors()],
    options,
    handler: (req, res) => res.set('Cache-Control', 'public').send(TEXT),
  });
  await site.learn();
  expect(await site.answers('/', headers)).toBe(false);
  expect(await site.answers('/', { cookie: '_ga=1' })).toBe(true);
});

test.each([
  { frontDoor: false },
  { key: () => 'k' },
  { skip: () => false },
  { user: () => undefined },
  { refresh: () => false },
])('a page with %p is never answered by the door', async (options) => {
  const site = await doorTo({ options });
  expect([await site.answers(), (await site.get()).cache]).toEqual([false, 'hit']);
});

test('only the route that opted in is answered', async () => {
  const page = (req, res) => res.send('page');
  const site = await doorTo({
    options: { frontDoor: false },
    handler: express
      .Router()
      .get('/open', cachePage(60, { frontDoor: true }), page)
      .use(cachePage(60), page),
  });
  expect([await site.answers('/open'), await site.answers('/other')]).toEqual([true, false]);
});

test('a page that has not opted in is not answered, though a route before it had, and passed the request on', async () => {
  const declining = cachePage({ frontDoor: true })((req, res, next) => next());
  const site = await doorTo({
    options: { frontDoor: false },
    handler: [declining, (req, res) => res.send(TEXT)],
  });
  expect(await site.answers()).toBe(false);
  expect((await site.get()).cache).toBe('hit');
});

test('hosts, schemes and variants never mix', async () => {
  const site = await doorTo({
    handler: (req, res) => res.vary('X-V').send(`${req.protocol} ${req.host} ${req.get('x-v')}`),
  });
  const cases = [
    [{ host: 'a' }, 'http a undefined'],
    [{ host: 'b' }, 'http b undefined'],
    [{ host: 'a', 'x-v': '1' }, 'http a 1'],
    [{ host: 'a', 'x-forwarded-proto': 'https' }, 'https a undefined'],
    [{ host: 'a', 'x-forwarded-host': 'c' }, 'http c undefined'],
  ];
  for (const [headers] of cases) await site.learn('/', headers);
  for (const [headers, text] of cases)
    expect(await site.get('/', headers)).toMatchObject({ text, cache: DOOR });
});

test.each([
  [
    'rewrites the body',
    (req, res) => ((end) => (res.end = (body) => end.call(res, String(body).toUpperCase())))(res.end),
  ],
  [
    'sets a header that the page varies on',
    (req, res) => ((req.headers['x-country'] = 'de'), res.vary('X-Country')),
  ],
  ['knows the visitor', (req, res) => ((req.user = 'ann'), res.set('Cache-Control', 'public'))],
])('the door learns nothing when outer middleware %s', async (_, work) => {
  const site = await doorTo({ outer: [doing(work)] });
  expect([await site.answers(), (await site.get()).cache]).toEqual([false, 'hit']);
});

test('bad arguments throw at once', () => {
  expect(() => withFrontDoor({})).toThrow('withFrontDoor: app must be a function');
  expect(() => withFrontDoor(() => {}, { perRequestHeaders: 'a' })).toThrow(
    'perRequestHeaders must be a list',
  );
});

test('learns a page that outer middleware has compressed, without decompressing it in the event loop', async () => {
  const blocking = jest.spyOn(zlib, 'unzipSync');
  const site = await doorTo({ outer: [compression()], options: { compress: false } });
  await site.learn('/', { 'accept-encoding': 'gzip' });
  expect(blocking).not.toHaveBeenCalled();
});
