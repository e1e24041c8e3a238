// The cache must not hang a request, lose a reply or lock a visitor out.
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import compression from 'compression';
import { rateLimit } from 'express-rate-limit';
import { cacheControl, cacheMiddleware, cachePage, warmPages } from 'cachepage';
import { recordedBytes } from '../../../../lib/pages/response/recording';
import { gate, site, sleep, stopClock, until } from '../../../support/http';
import { describeStores } from '../../../support/stores';

test('a client that leaves ahead of the look-up holds nobody up, and no memory', async () => {
  const arrived = gate();
  const slow = (req, res, next) => (req.headers['x-slow'] ? (res.on('close', next), arrived.open()) : next());
  const app = await site([slow, cachePage(60, { maxWait: 60 })]);
  const leaver = app.get('/', { 'x-slow': '1' });
  await arrived;
  leaver.abort();
  await until(() => app.renders === 1);
  expect((await app.get()).text).toBe('render 2');
  expect(recordedBytes()).toBe(0);
});

test('nor does a pipelined request whose connection closes', async () => {
  const app = await site(cachePage(60, { maxWait: 60 }), (req, res, n) =>
    n <= 2 ? res.write('part') : res.end('whole'),
  );
  const socket = connect(app.port, '127.0.0.1');
  socket.write(['/a', '/b'].map((path) => `GET ${path} HTTP/1.1\r\nHost: a.test\r\n\r\n`).join(''));
  await until(() => app.renders === 2);
  socket.destroy();
  await until(() => recordedBytes() === 0);
  expect((await app.get('/b', { host: 'a.test' })).text).toBe('whole');
});

test('nor does a trial whose handler answers after its client has left', async () => {
  const answered = gate();
  const app = await site(cachePage(60, { autoVary: true, verify: 1 }), (req, res) =>
    res.once('close', () => (res.send('late'), answered.open())),
  );
  const leaver = app.get();
  await until(() => app.renders === 1);
  leaver.abort();
  await answered;
  expect(recordedBytes()).toBe(0);
});

describeStores(['Redis'], (store) => {
  test('a piped answer to a write gets through compression', async () => {
    const app = await site([compression(), cacheMiddleware({ cache: store.open() })], (req, res) =>
      Readable.from(['a', 'b']).pipe(res.type('text')),
    );
    expect((await app.send('POST', '/', { 'accept-encoding': 'gzip' })).text).toBe('ab');
  });

  test.each([
    ['ends again unless it has', (res) => (res.json('done'), res.writableEnded || res.end('again'))],
    ['ends again', (res) => (res.json('done'), res.end())],
    ['then throws', (res) => (res.json('done'), Promise.reject(new Error('late')))],
    [
      'streams, and then throws',
      (res) => (res.write('"do'), res.end('ne"'), Promise.reject(new Error('late'))),
    ],
  ])('the answer to a write arrives when its handler answers and %s', async (_, answer) => {
    const layer = cacheMiddleware({ cache: store.open() });
    for (const layers of [[layer], [layer, compression()]]) {
      const app = await site(layers, (req, res) => answer(res));
      expect(await app.send('POST')).toMatchObject({ status: 200, text: '"done"' });
    }
  });
});

test('refused background requests do not lock a visitor out', async () => {
  const advance = stopClock();
  let refusals = 0;
  const limiter = rateLimit({ limit: 3, skipSuccessfulRequests: true, windowMs: 3_600_000 });
  const login = (req, res, next) => (req.headers['x-api-key'] ? next() : (refusals++, res.sendStatus(401)));
  const app = await site([
    limiter,
    login,
    cachePage(1, { staleWhileRevalidate: 600 }),
    cacheControl({ public: true }),
  ]);
  let last;
  for (let round = 0; round < 6; round++) {
    for (const path of ['/a', '/b', '/c', '/d']) {
      last = await app.get(path, { 'x-api-key': 'k' });
      expect(last.status).toBe(200);
      await sleep(5);
    }
    advance(2);
  }
  expect([refusals, last.cache]).toEqual([1, 'fwd=stale']);
});

test.each([
  [429, 200],
  [403, 200],
  [302, 200],
  [404, 503],
  [410, 503],
  [301, 503],
])('after a %d for one visitor, an outage gives the next a %d', async (status, expected) => {
  const advance = stopClock();
  const app = await site(cachePage(10, { staleIfError: 600 }), (req, res, n) =>
    n === 1 ? res.send('page') : res.set('Cache-Control', 'no-store').sendStatus(n === 2 ? status : 503),
  );
  await app.get();
  advance(11);
  expect((await app.get()).status).toBe(status);
  expect((await app.get()).status).toBe(expected);
});

test('a background render and a warming see the port that visitors use', async () => {
  const advance = stopClock();
  const app = await site(cachePage(10, { staleWhileRevalidate: 60 }), ({ socket }, res, n) =>
    res.json([n, socket.localPort, socket.localAddress, socket.address().port, socket.server.address().port]),
  );
  const view = (n) => JSON.stringify([n, app.port, '127.0.0.1', app.port, app.port]);
  await app.get();
  advance(11);
  await until(async () => (await app.get()).cache === 'hit');
  expect((await app.get()).text).toBe(view(2));
  await warmPages(app.server, [app.url]);
  expect((await app.get()).text).toBe(view(3));
});

test('a response with trailers that no header announced is not stored', async () => {
  const app = await site(
    cachePage(60),
    (req, res) => (res.write('a'), res.addTrailers({ Digest: 'x' }), res.end()),
  );
  await app.get();
  await app.get();
  expect(app.renders).toBe(2);
});
