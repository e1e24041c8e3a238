import { randomUUID } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createServer } from 'node:http';
import compression from 'compression';
import express from 'express';
import {
  cacheMiddleware,
  cachePage,
  configureCaches,
  expireTags,
  getCacheStats,
  hole,
  withFrontDoor,
} from 'cachepage';
import { doing, gate, serve, site, stopClock, times, until } from '../../../support/http';
import { worker } from '../../../support/processes';
import { describeStores } from '../../../support/stores';

let events;
const listener = (event) => events.push(event);
beforeEach(() => {
  events = [];
  subscribe('cachepage:mismatch', listener);
});
afterEach(() => unsubscribe('cachepage:mismatch', listener));

const trial = (options = {}) => cacheMiddleware({ verify: 1, ...options });
const suspects = () => events.map((event) => event.suspects);

/** Gives a function that tells by how much the counters have grown. */
function counting() {
  const before = getCacheStats();
  return (...names) => names.map((name) => getCacheStats()[name] - before[name]);
}

test('a trial serves nothing, tells no lifetime, and counts the hits that the site would have', async () => {
  const grown = counting();
  const app = await site(trial(), (req, res) => res.send('same'));
  const replies = [
    await app.get(),
    await app.get(),
    await app.send('HEAD'),
    await app.get('/', { range: 'bytes=0-1' }),
  ];
  expect(replies.map(({ headers }) => headers['cache-control'] ?? headers.expires ?? headers.age)).toEqual(
    Array(4).fill(undefined),
  );
  expect([app.renders, replies[1].cache]).toEqual([4, 'fwd=request; detail=verify']);
  expect(grown('misses', 'hits', 'verified', 'mismatches')).toEqual([1, 3, 1, 0]);
});

test('in a trial nobody waits, and no stale page is sent', async () => {
  const advance = stopClock();
  const all = gate();
  const app = await site(
    trial({ timeout: 10, staleWhileRevalidate: 60, staleIfError: 60 }),
    async (req, res, n) => {
      if (n === 3) all.open();
      await all;
      res.sendStatus(n > 3 ? 503 : 200);
    },
  );
  await times(3, () => app.get());
  advance(11);
  const grown = counting();
  expect([(await app.get()).status, ...grown('stale')]).toEqual([503, 1]);
});

test('a mismatch is counted, drops the page, and names the input', async () => {
  const app = express().get('/themed', cachePage(60, { verify: 1 }), (req, res) =>
    res.send(`${req.get('x-theme')} ${req.get('x-same')}`),
  );
  const { get } = await serve(app);
  await get('/themed', { 'x-theme': 'secret-dark' });
  expect((await get('/themed', { 'x-theme': 'light' })).text).toBe('light undefined');
  expect(events).toEqual([{ request: expect.anything(), route: '/themed', suspects: ['header:x-theme'] }]);
  expect(getCacheStats().routes['/themed']).toMatchObject({
    mismatches: 1,
    suspects: [{ name: 'header:x-theme', count: 1 }],
    variesOn: [],
  });
  expect(JSON.stringify(getCacheStats())).not.toContain('secret-dark');
  expect((await get('/themed')).cache).toBe('fwd=uri-miss');
});

test.each([
  ['data that changed with no expiry', (req, res, n) => res.send(`${n}`), [[]]],
  ['a header', (req, res, n) => res.set('X-Robots-Tag', `${n}`).send('same'), [[]]],
  ['a status', (req, res, n) => res.status(n === 1 ? 200 : 404).send('same'), [[]]],
  ['a 429', (req, res, n) => res.sendStatus(n === 1 ? 200 : 429), []],
  ['a 503', (req, res, n) => res.sendStatus(n === 1 ? 200 : 503), []],
  ['a request id', (req, res, n) => res.set('X-Request-Id', `${n}`).send('same'), []],
])('%s gives these mismatches', async (_, handler, expected) => {
  const app = await site(trial(), handler);
  await app.get();
  await app.get();
  expect(suspects()).toEqual(expected);
});

test('an input that autoVary was told to ignore is a suspect', async () => {
  const local = doing((req, res) => (res.locals.name = req.get('x-name')));
  const app = await site([local, trial({ autoVary: { ignore: ['locals:name'] } })], (req, res) =>
    res.send(res.locals.name),
  );
  for (const name of ['ann', 'bob']) await app.get('/', { 'x-name': name });
  expect(suspects()).toEqual([['locals:name']]);
});

test.each([
  ['ahead', (layer) => [compression(), layer]],
  ['behind', (layer) => [layer, compression()]],
])('other holes and another encoding are no mismatch, with compression %s', async (_, stack) => {
  const app = await site(stack(trial({ holes: { name: (req) => req.get('x-name') } })), (req, res) =>
    res.send(hole(res, 'name') + 'x'.repeat(2000)),
  );
  const { stores } = getCacheStats();
  await app.get('/', { 'x-name': 'a', 'accept-encoding': 'gzip' });
  await until(() => getCacheStats().stores > stores);
  const grown = counting();
  for (const coding of ['br', 'identity'])
    expect((await app.get('/', { 'x-name': 'b', 'accept-encoding': coding })).text).toMatch(/^bx+$/);
  expect(grown('verified', 'mismatches')).toEqual([2, 0]);
});

test('a visitor who has the page gets a 304, and the page is compared all the same', async () => {
  const app = await site(trial(), (req, res) => res.send('same'));
  const { etag } = (await app.get()).headers;
  const grown = counting();
  expect([
    (await app.get('/', { 'if-none-match': etag })).status,
    ...grown('verified', 'mismatches'),
  ]).toEqual([304, 1, 0]);
});

test('in a trial the front door answers nothing', async () => {
  const inner = await site(trial({ frontDoor: true }), (req, res) => res.send('same'));
  const { get } = await serve(withFrontDoor(inner.app));
  const grown = counting();
  for (let count = 0; count < 3; count++) await get();
  expect([inner.renders, ...grown('hits', 'verified', 'mismatches')]).toEqual([3, 2, 2, 0]);
});

test('a share of the hits is verified, at the front door too', async () => {
  let renders = 0;
  const app = express().use(
    cacheMiddleware({ verify: 0.25, frontDoor: true }),
    (req, res) => (renders++, res.send('same')),
  );
  const { get } = await serve(withFrontDoor(app));
  await until(async () => (await get()).cache === 'hit; detail=front-door');
  let draws = 0;
  jest.spyOn(Math, 'random').mockImplementation(() => (draws++ % 8) / 8);
  renders = 0;
  const replies = await times(1, () => get());
  while (draws < 16) replies.push(await get());
  const verified = replies.filter(({ cache }) => cache.includes('verify')).length;
  expect([renders, verified > 0, verified < replies.length / 3]).toEqual([verified, true, true]);
});

describe('a trial finds what the cache cannot see:', () => {
  const behindProxy = () => express().set('trust proxy', true);
  const from = (address) => ['/', { 'x-forwarded-for': address }];
  const officeOnly = (req, res, next) => (req.ip === '10.0.0.1' ? next() : res.sendStatus(403));
  const sending = (text) => (req, res) => res.send(String(text(req)));
  const page = sending(() => 'page');
  const route = () => cachePage({ verify: 1 });
  const PLAIN = ['/', {}];

  test.each([
    [
      'a guard by address',
      () => behindProxy().use(trial(), officeOnly, page),
      [from('10.0.0.1'), from('10.0.0.2')],
      ['req:ip'],
    ],
    [
      'a guard that passes its refusal to the error handler',
      () =>
        behindProxy()
          .set('env', 'test')
          .get(
            '/',
            cachePage({ verify: 1 })((req, res, next) =>
              req.ip === '10.0.0.1' ? res.send('page') : next({ status: 403 }),
            ),
          ),
      [from('10.0.0.1'), from('10.0.0.2')],
      ['req:ip'],
    ],
    [
      'a guard that the front door would skip',
      () => withFrontDoor(behindProxy().use(officeOnly, trial({ frontDoor: true }), page)),
      [from('10.0.0.1'), from('10.0.0.2')],
      ['frontDoor'],
    ],
    [
      'a guard by a fact of the connection, such as a client certificate',
      () => {
        let connections = 0;
        return createServer(
          express().use(trial(), (req, res) => res.sendStatus(req.socket.authorized ? 200 : 401)),
        ).on('connection', (socket) => (socket.authorized = ++connections === 1));
      },
      [PLAIN, PLAIN],
      [],
    ],
    [
      'a guard by time of day',
      () => {
        const [advance, closing] = [stopClock(), Date.now() + 1000];
        return express().use(trial(), (req, res) => {
          res.sendStatus(Date.now() < closing ? 200 : 403);
          advance(2);
        });
      },
      [PLAIN, PLAIN],
      [],
    ],
    [
      "a credential in a header of the app's own",
      () =>
        express().use(
          trial(),
          sending((req) => req.get('x-member')),
        ),
      [['/', { 'x-member': 'ann' }], PLAIN],
      ['header:x-member'],
    ],
    [
      'middleware that removes a credential',
      () => {
        const login = doing((req) => {
          req.account = req.headers.authorization;
          delete req.headers.authorization;
        });
        return express().use(
          login,
          trial(),
          sending((req) => req.account),
        );
      },
      [['/', { authorization: 'ann' }], PLAIN],
      ['req:account'],
    ],
    [
      'a header that is not in Vary',
      () =>
        express().use(
          trial(),
          sending((req) => req.acceptsLanguages('en', 'de')),
        ),
      [PLAIN, ['/', { 'accept-language': 'de' }]],
      ['header:accept-language'],
    ],
    [
      'a page that shows the address',
      () =>
        behindProxy().use(
          trial(),
          sending((req) => req.ip),
        ),
      [from('10.0.0.1'), from('10.0.0.2')],
      ['req:ip'],
    ],
    [
      'a parameter that query drops',
      () =>
        express().use(
          trial({ query: { only: ['page'] } }),
          sending((req) => req.query.order === 'oldest'),
        ),
      [['/?src=mail'], ['/?src=mail&order=oldest']],
      ['query:order'],
    ],
    [
      'a header, and not a dropped parameter that both requests lack',
      () =>
        express().use(
          trial({ query: { only: ['page'] } }),
          sending((req) => req.query.order ?? req.get('x-order')),
        ),
      [['/', { 'x-order': 'oldest' }], PLAIN],
      ['header:x-order'],
    ],
    [
      'X-Forwarded-Host without trust proxy',
      () =>
        express().use(
          trial(),
          sending((req) => req.get('x-forwarded-host')),
        ),
      [['/', { 'x-forwarded-host': 'other.test' }], PLAIN],
      ['header:x-forwarded-host'],
    ],
    [
      'two routes at one URL',
      () =>
        express()
          .get(
            '/',
            (req, res, next) => next(req.get('x-beta') ? undefined : 'route'),
            route(),
            sending(() => 'beta'),
          )
          .get('/', route(), page),
      [['/', { 'x-beta': '1' }], PLAIN],
      [],
    ],
    [
      'a CSRF token without a cookie',
      () =>
        express().use(
          trial(),
          sending(() => randomUUID()),
        ),
      [PLAIN, PLAIN],
      [],
    ],
    [
      'an error handler that ends a half-sent response',
      () => {
        let renders = 0;
        const handler = (req, res, next) => {
          res.write('first half');
          return ++renders === 1 ? next(new Error('lost')) : res.end(', second half');
        };
        return express().use(trial(), handler, (error, req, res, next) =>
          res.headersSent ? res.end() : next(error),
        );
      },
      [PLAIN, PLAIN],
      [],
    ],
  ])('%s', async (_, makeApp, requests, expected) => {
    const { get } = await serve(makeApp());
    for (const request of requests) await get(...request);
    await until(() => events.length > 0);
    expect(suspects()).toEqual([expected]);
  });

  test('a forgotten expiry, and not one that was made', async () => {
    let title = 'first';
    const app = await site(
      trial({ tags: ['post'] }),
      sending(() => title),
    );
    await app.get();
    title = 'second';
    await expireTags('post');
    await app.get();
    await app.get();
    expect(suspects()).toEqual([]);
    title = 'third';
    await app.get();
    expect(suspects()).toEqual([[]]);
  });
});

describe('a trial finds what autoVary cannot see:', () => {
  const shared = new (class Tenant {})();
  const kept = new WeakMap();

  test.each([
    [
      'a shared instance that is changed',
      doing((req) => (shared.name = req.get('x-name'))),
      () => shared.name,
    ],
    [
      'an earlier reference to the headers',
      doing((req) => kept.set(req, req.headers)),
      (req) => kept.get(req)['x-name'],
    ],
    [
      'a test for an own property',
      doing((req) => req.get('x-name') && (req.member = true)),
      (req) => Object.hasOwn(req, 'member'),
    ],
  ])('%s', async (_, ahead, read) => {
    const app = await site([ahead, trial({ autoVary: true })], (req, res) => res.send(String(read(req))));
    await app.get();
    await app.get('/', { 'x-name': 'ann' });
    expect(suspects()).toEqual([[]]);
  });
});

test('a render that has outgrown maxBodySize is a mismatch', async () => {
  const app = await site(trial({ maxBodySize: 1000 }), (req, res) =>
    res.send(req.get('x-all') ? 'row'.repeat(1000) : 'row'),
  );
  await app.get();
  await app.get('/', { 'x-all': '1' });
  expect(suspects()).toEqual([['header:x-all']]);
});

test('a handler that changes an input which chose the page is still found to differ', async () => {
  const ahead = doing((req, res) => (res.locals.title = 'same'));
  const app = await site([ahead, trial({ autoVary: true })], (req, res, n) => {
    res.locals.title += n;
    res.send(res.locals.title);
  });
  await app.get();
  await app.get();
  expect(suspects()).toEqual([[]]);
});

/** Expires a page while it is being verified, and then changes its data with no expiry. */
async function expectOnlyTheForgottenExpiry(expire) {
  const [grown, finish] = [counting(), gate()];
  let title = 'first';
  const app = await site(trial({ tags: ['post'] }), async (req, res, n) => {
    if (n === 2) await finish;
    res.send(title);
  });
  const store = async (count) => {
    await app.get();
    await until(() => grown('stores')[0] === count);
  };
  await store(1);
  const slow = app.get();
  await until(() => app.renders === 2);
  title = 'second';
  await expire();
  finish.open();
  expect((await slow).cache).toBe('fwd=request; detail=verify');
  await store(2);
  expect(suspects()).toEqual([]);
  title = 'third';
  await app.get();
  await until(() => events.length === 1);
}

test('an expiry during the render is no mismatch', () =>
  expectOnlyTheForgottenExpiry(() => expireTags('post')));

describeStores(['Redis'], (store) => {
  test("another process's expiry during the render is no mismatch", async () => {
    configureCaches({ default: store.config() });
    const other = await worker(store.config());
    await expectOnlyTheForgottenExpiry(() => other.call('expireTags', 'post'));
  });
});
