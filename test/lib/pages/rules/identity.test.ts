import { cacheMiddleware } from 'cachepage';
import { doing, site, withHeaders } from '../../../support/http';

const login = doing((req) => (req.user = req.get('x-user') && { id: req.get('x-user') }));

/** The number of the render that each request gets. */
async function rendersFor(app, requests) {
  const numbers = [];
  for (const headers of requests) numbers.push(Number((await app.get('/', headers)).text.split(' ')[1]));
  return numbers;
}

const [A, B] = [{ authorization: 'A' }, { authorization: 'B' }];

test.each([
  ['public, max-age=60', [1, 1, 1, 1]],
  ['s-maxage=60', [1, 1, 1, 1]],
  ['max-age=60', [1, 2, 3, 4]],
  ['max-age=60, must-revalidate', [1, 2, 3, 4]],
])('with Cache-Control: %s, identified visitors get the renders %j', async (value, expected) => {
  const app = await site(cacheMiddleware(), withHeaders({ 'Cache-Control': value }));
  expect(await rendersFor(app, [A, B, {}, A])).toEqual(expected);
});

test("sendFile's public, max-age=0 is not the app's word", async () => {
  const { cachePage } = require('cachepage');
  const app = await site(cachePage(60), withHeaders({ 'Cache-Control': 'public, max-age=0' }));
  expect(await rendersFor(app, [A, {}, {}, B])).toEqual([1, 2, 2, 3]);
});

test('a page that varies on every credential of a request is kept for it', async () => {
  const app = await site(cacheMiddleware(), withHeaders({ Vary: 'Authorization' }));
  const more = { ...A, cookie: 'sid=1' };
  expect(await rendersFor(app, [A, B, {}, A, B, more, more])).toEqual([1, 2, 3, 1, 2, 4, 5]);
});

test('pages that differ in their Vary do not push each other out', async () => {
  const app = await site(cacheMiddleware(), (req, res, n) =>
    (req.get('authorization') ? res.vary('Authorization') : res).send(`render ${n}`),
  );
  expect(await rendersFor(app, [A, {}, A, {}])).toEqual([1, 2, 1, 2]);
});

test('anonymousOnly keeps identified visitors from public pages too', async () => {
  const app = await site(
    cacheMiddleware({ anonymousOnly: true }),
    withHeaders({ 'Cache-Control': 'public' }),
  );
  expect(await rendersFor(app, [{}, A, { cookie: 'sid=1' }, {}])).toEqual([1, 2, 3, 1]);
});

test('credentialHeaders identify', async () => {
  const app = await site(cacheMiddleware({ credentialHeaders: ['X-Tenant-Key'] }));
  await app.get();
  expect((await app.get('/', { 'x-tenant-key': 'k' })).cache).toBe('fwd=bypass; detail=credential-header');
});

describe.each(['user', 'auth'])('req.%s', (name) => {
  const set = (req) => (req[name] = req.get('x-user'));

  test('identifies at the look-up', async () => {
    const app = await site([doing(set), cacheMiddleware({ cookies: 'ignore' })]);
    expect(await rendersFor(app, [{}, { 'x-user': 'a' }, { 'x-user': 'a' }, {}])).toEqual([1, 2, 3, 1]);
  });

  test('identifies when it is set after the head has left', async () => {
    const app = await site(cacheMiddleware(), (req, res, n) => {
      res.write('render ');
      set(req);
      res.end(String(n));
    });
    expect(await rendersFor(app, [{ 'x-user': 'a' }, {}, {}])).toEqual([1, 2, 2]);
  });
});

test('a credential that the handler deletes still counts', async () => {
  const app = await site([cacheMiddleware(), doing((req) => delete req.headers.authorization)]);
  expect(await rendersFor(app, [A, {}])).toEqual([1, 2]);
});

describe('cookies', () => {
  const jars = (...cookies) => cookies.map((cookie) => (cookie ? { cookie } : {}));

  test('analytics cookies are ignored, and names that only look like them are not', async () => {
    const app = await site(cacheMiddleware());
    const requests = jars(
      '_ga=1; _ga_X1=2; _gid=3; _fbp=4',
      '',
      '_gateway_session=1',
      '_ga=1; sid=2',
      'nameless',
    );
    expect(await rendersFor(app, requests)).toEqual([1, 1, 2, 3, 4]);
  });

  test("'vary' keeps a copy per set, and says so", async () => {
    const app = await site(cacheMiddleware({ cookies: 'vary' }));
    const requests = jars('a=1; b=2', 'b=2; _ga=9; a=1', 'a=2; b=2', '', 'a=1; a=2', 'a=2; a=1');
    expect(await rendersFor(app, requests)).toEqual([1, 1, 2, 3, 4, 5]);
    expect((await app.get()).headers.vary).toBe('Cookie');
    expect(await rendersFor(app, [A, A])).toEqual([6, 7]);
  });

  test("with 'vary', the same cookies do not give one user another's page", async () => {
    const app = await site([login, cacheMiddleware({ cookies: 'vary' })]);
    const as = (name) => ({ cookie: 'sid=1', 'x-user': name });
    expect(await rendersFor(app, [as('ann'), as('ann'), as('bob'), { cookie: 'sid=1' }])).toEqual([
      1, 1, 2, 3,
    ]);
  });

  test("'ignore' disregards them all", async () => {
    expect(
      await rendersFor(await site(cacheMiddleware({ cookies: 'ignore' })), jars('sid=1', 'sid=2', '')),
    ).toEqual([1, 1, 1]);
  });

  test('in the object form, any cookie that is not listed still identifies', async () => {
    const app = await site([login, cacheMiddleware({ cookies: { vary: ['lang'], ignore: ['theme*'] } })]);
    const requests = jars(
      'lang=de',
      'themeColor=red; lang=de',
      'lang=',
      '',
      'lang=de; sid=1',
      'lang=de; sid=1',
    );
    expect(await rendersFor(app, requests)).toEqual([1, 1, 2, 3, 4, 5]);
    expect((await app.get('/', { cookie: 'lang=de', 'x-user': 'ann' })).cache).toBe(
      'fwd=bypass; detail=user',
    );
  });

  test("the Vary that a session brings is not taken for the app's", async () => {
    const app = await site([doing((req) => (req.session = {})), cacheMiddleware()]);
    expect((await app.get()).headers.vary).toBe('Cookie');
    expect(await rendersFor(app, jars('_ga=1', 'sid=1', 'sid=1'))).toEqual([1, 2, 3]);
  });
});

describe('user', () => {
  const perUser = () => [login, cacheMiddleware({ timeout: 60, user: (req) => req.user?.id })];
  const [ann, bob] = [
    { 'x-user': 'ann', cookie: 'sid=1' },
    { 'x-user': 'bob', cookie: 'sid=1' },
  ];

  test('keeps a copy per id, and the other rules apply without one', async () => {
    const app = await site(perUser());
    expect(await rendersFor(app, [ann, bob, {}, ann, bob, {}, A])).toEqual([1, 2, 3, 1, 2, 3, 4]);
    expect((await app.get('/', ann)).headers).toMatchObject({
      'cache-control': 'private, max-age=60',
      vary: 'Cookie',
    });
    expect((await app.get()).headers['cache-control']).toBe('max-age=60');
  });

  test.each([
    ['private', [1, 1], 'private, max-age=60'],
    ['public, s-maxage=60', [1, 1], 'private'],
    ['no-store', [1, 2], 'no-store'],
  ])('a response that is %s gives the renders %j', async (value, expected, sent) => {
    const app = await site(perUser(), withHeaders({ 'Cache-Control': value }));
    expect(await rendersFor(app, [ann, ann])).toEqual(expected);
    expect((await app.get('/', ann)).headers['cache-control']).toBe(sent);
  });

  test('a page during which the user changed is not kept', async () => {
    const app = await site([...perUser(), doing((req) => (req.user = { id: 'someone else' }))]);
    expect(await rendersFor(app, [ann, ann])).toEqual([1, 2]);
  });

  test.each([
    ['user', () => ({}), /user\(\) must be a string/],
    ['user', async () => 'ann', /user must not be async/],
    ['key', () => ({}), /key\(\) must be a string/],
    ['skip', async () => false, /skip must not be async/],
  ])('a %s that would put everyone in one copy is an error', async (name, callback, message) => {
    const reply = await (await site(cacheMiddleware({ [name]: callback }))).get();
    expect([reply.status, reply.text]).toEqual([500, expect.stringMatching(message)]);
  });
});
