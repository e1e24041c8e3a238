import { cacheMiddleware, cachePage, configureCaches, createCache, updateCache } from 'cachepage';
import { maxAgeOf, site, stopClock, withHeaders } from '../../../support/http';

const texts = async (app, requests) => {
  const seen = [];
  for (const request of requests) seen.push((await app.get(...[request].flat())).text.replace('render ', ''));
  return seen.join('');
};

describe('lifetime', () => {
  test.each([
    [undefined, 600],
    ['5 minutes', 300],
    ['1h', 3600],
    ['2 Days', 172_800],
    ['90', 90],
    [1.5, 1],
    [() => '1m', 60],
  ])('a timeout of %s gives max-age=%d', async (timeout, seconds) => {
    expect(maxAgeOf(await (await site(cacheMiddleware({ timeout }))).get())).toBe(seconds);
  });

  test('a timeout of null lasts, but browsers are not told so', async () => {
    const advance = stopClock();
    const app = await site(cachePage(null));
    await app.get();
    advance(1e7);
    const hit = await app.get();
    expect([hit.cache, maxAgeOf(hit) - Number(hit.headers.age)]).toEqual(['hit', 600]);
  });

  test('a page can end at a time of day', async () => {
    const advance = stopClock(Date.parse('2030-05-01T23:00:00.400Z'));
    const nextMidnight = () => new Date(new Date(Date.now()).setUTCHours(24, 0, 0, 0));
    const app = await site(cacheMiddleware({ timeout: () => nextMidnight() }));
    const miss = await app.get();
    expect([miss.headers.expires, maxAgeOf(miss)]).toEqual(['Thu, 02 May 2030 00:00:00 GMT', 3599]);
    advance(3599);
    expect(await app.get()).toMatchObject({ cache: 'hit', headers: { expires: miss.headers.expires } });
    advance(0.6);
    expect(await app.get()).toMatchObject({
      text: 'render 2',
      headers: { expires: 'Fri, 03 May 2030 00:00:00 GMT' },
    });
  });

  test("site-wide, a response's own lifetime wins and is left as it is", async () => {
    const advance = stopClock();
    const app = await site(
      cacheMiddleware({ timeout: 5 }),
      withHeaders({ 'Cache-Control': 'Max-Age=10,  s-maxage=100' }),
    );
    await app.get();
    advance(99);
    const { cache, headers } = await app.get();
    expect([cache, headers['cache-control'], headers.expires]).toEqual([
      'hit',
      'Max-Age=10,  s-maxage=100',
      undefined,
    ]);
  });

  test('timeout: 0 keeps only what states a lifetime', async () => {
    const app = await site(cacheMiddleware({ timeout: 0 }), (req, res, n) =>
      res.set(req.query).send(`render ${n}`),
    );
    expect(await texts(app, ['/', '/', '/?cache-control=max-age=9', '/?cache-control=max-age=9'])).toBe(
      '1233',
    );
    expect((await app.get()).headers['cache-control']).toBeUndefined();
  });

  test.each([
    [10, 10],
    [0, 0],
    [900, 60],
  ])("cachePage(60) keeps a page with the handler's max-age=%d, and tells browsers %d", async (own, told) => {
    const advance = stopClock();
    const app = await site(cachePage(60), withHeaders({ 'Cache-Control': `max-age=${own}` }));
    const miss = await app.get();
    expect(Date.parse(miss.headers.expires) - Date.now()).toBe(told * 1000);
    advance(59);
    const hit = await app.get();
    expect([maxAgeOf(miss), maxAgeOf(hit), hit.cache]).toEqual([told, told, 'hit']);
    advance(1);
    expect((await app.get()).text).toBe('render 2');
  });

  test.each([
    [10, [10, 10, 5]],
    [0, [0, -50, -55]],
    [600, [600, 550, 545]],
  ])('with browserTimeout %d, browsers have %j seconds left', async (browserTimeout, expected) => {
    const advance = stopClock();
    const app = await site(cachePage(60, { browserTimeout }));
    const left = [];
    for (const seconds of [0, 50, 5]) {
      advance(seconds);
      const reply = await app.get();
      left.push(maxAgeOf(reply) - Number(reply.headers.age ?? 0));
    }
    expect([left, app.renders]).toEqual([expected, 1]);
  });

  test('a timeout function that fails costs the page its place, and onError hears why', async () => {
    const onError = jest.fn();
    const app = await site(
      cacheMiddleware({ timeout: () => 'soon', cache: createCache({ backend: 'memory://', onError }) }),
    );
    expect(await app.get()).toMatchObject({ status: 200, cache: 'fwd=uri-miss; detail=bad-timeout' });
    expect(onError.mock.calls[0][0].message).toMatch(/timeout\(\) must be seconds .* got "soon"/);
  });
});

test.each([
  [undefined, 404, {}, false],
  [[200, 404], 404, {}, true],
  [[404], 200, {}, false],
  ['any', 200, {}, true],
  ['any', 404, {}, false],
  ['any', 301, { 'Cache-Control': 'max-age=5' }, true],
])('with statuses %j, a %d with %j is kept: %s', async (statuses, status, headers, kept) => {
  const app = await site(cacheMiddleware({ statuses }), withHeaders(headers, status));
  await app.get();
  expect(await app.get()).toMatchObject({ status, text: kept ? 'render 1' : 'render 2' });
});

test('key, keyPrefix and cache keep pages apart', async () => {
  configureCaches({ pages: 'locmem://' });
  const layers = {
    a: cachePage(9),
    b: cachePage(9, { keyPrefix: 'b' }),
    c: cachePage(9, { cache: 'pages' }),
  };
  const app = await site((req, res, next) => layers[req.get('x-by')](req, res, next));
  expect(
    await texts(
      app,
      [...'abcabc'].map((by) => ['/', { 'x-by': by }]),
    ),
  ).toBe('123123');
  const keyed = await site(cachePage(9, { key: (req) => [req.get('x-zone'), 'v'] }));
  expect(
    await texts(
      keyed,
      [{ 'x-zone': 'a' }, { 'x-zone': '' }, {}, { 'x-zone': 'a' }].map((h) => ['/', h]),
    ),
  ).toBe('1231');
});

test.each([
  [undefined, ['/?a=1&b=2', '/?b=2&a=1', '/?a=1&b=2', '/'], '1213'],
  [{ ignore: ['utm_*'] }, ['/?utm_source=x', '/', '/?p=1&utm%5Fid=2', '/?p=1'], '1122'],
  [{ only: ['page'] }, ['/?page=1&x=1', '/?x=2&page=1', '/?p%61ge=2', '/?page[a]=1', '/?x=3', '/'], '112344'],
  [{ only: ['page'] }, ['/?x=1#&page=2', `/?${'x=1&'.repeat(1000)}page=2`, '/?page=2'], '123'],
  ['bypass', ['/?a', '/?a', '/', '/'], '1233'],
])('query: %j', async (query, urls, expected) => {
  expect(await texts(await site(cacheMiddleware({ query })), urls)).toBe(expected);
});

test('forwarded hosts and schemes count only when the proxy is trusted', async () => {
  const requests = [
    {},
    { 'x-forwarded-proto': 'https' },
    { 'x-forwarded-host': 'a:1' },
    { 'x-forwarded-host': 'a:2' },
  ];
  const [trusting, wary] = [await site(cachePage(9)), await site(cachePage(9))];
  trusting.app.set('trust proxy', 'loopback');
  expect(
    await texts(
      trusting,
      [...requests, ...requests].map((h) => ['/', h]),
    ),
  ).toBe('12341234');
  expect(
    await texts(
      wary,
      requests.map((h) => ['/', h]),
    ),
  ).toBe('1111');
});

test('skip leaves the cache out, and refresh renders and stores', async () => {
  const app = await site(
    cacheMiddleware({ skip: (req) => req.get('x-skip'), refresh: (req) => req.get('x-new') }),
  );
  expect(await texts(app, ['/', ['/', { 'x-skip': 1 }], '/', ['/', { 'x-new': 1 }], '/'])).toBe('12133');
});

test('only a GET without a body is kept', async () => {
  const app = await site(cachePage(9));
  expect((await app.send('POST')).cache).toBe('fwd=method; detail=method');
  expect((await app.send('GET', '/', { 'content-length': 1 }, 'x')).cache).toBe(
    'fwd=bypass; detail=request-body',
  );
  expect((await app.get()).text).toBe('render 3');
});

test('a body above maxBodySize is sent whole, with no lifetime', async () => {
  const app = await site(cacheMiddleware({ maxBodySize: 8 }), (req, res) => res.send(req.path));
  await Promise.all([app.get('/1234567'), app.get('/12345678')]);
  const large = await app.get('/12345678');
  expect([large.text, large.cache, large.headers.expires]).toEqual([
    '/12345678',
    'fwd=uri-miss; detail=too-large',
    undefined,
  ]);
  expect((await app.get('/1234567')).cache).toBe('hit');
});

test('the dummy store renders each time, with the usual headers', async () => {
  configureCaches({ default: 'dummy://' });
  const app = await site(cachePage(60));
  await app.get();
  expect(await app.get()).toMatchObject({ text: 'render 2', headers: { 'cache-control': 'max-age=60' } });
});

describe.each([updateCache, cacheMiddleware, cachePage].map((make) => [make.name, make]))(
  '%s',
  (name, make) => {
    test.each([
      [{ timout: 1 }, 'unknown option "timout"; the options are timeout, '],
      [{ timeout: 'soon' }, 'timeout must be seconds or a duration such as "5 minutes", got "soon"'],
      [{ timeout: NaN }, 'timeout must be'],
      [{ timeout: '' }, 'timeout must be'],
      [{ browserTimeout: new Date(NaN) }, 'browserTimeout must be'],
      [{ cache: 'nope' }, 'cache: unknown cache "nope"; configureCaches has set up: default'],
      [{ cache: {} }, 'cache must be an alias or a Cache'],
      [{ keyPrefix: 1 }, 'keyPrefix must be a string'],
      [{ statuses: [206] }, 'statuses must be'],
      [{ statuses: 200 }, 'statuses must be'],
      [{ key: 'lang' }, 'key must be a function'],
      [{ query: { ignore: ['a'], only: ['b'] } }, 'query must be'],
      [{ query: { only: 'a' } }, 'query.only must be a list'],
      [{ cookies: true }, 'cookies must be'],
      [{ cookies: { varry: [] } }, 'cookies: unknown option "varry"'],
      [{ credentialHeaders: ['a b'] }, 'credentialHeaders must be a list of header names'],
      [{ anonymousOnly: 'yes' }, 'anonymousOnly must be true or false'],
      [{ tags: [1] }, 'tags must be'],
      [{ staleIfError: 'long' }, 'staleIfError must be'],
      [{ maxWait: 0 }, 'maxWait must be a duration above zero'],
      [{ compress: 'gzip' }, 'compress must be'],
      [{ maxBodySize: '8 parsecs' }, 'maxBodySize must be'],
    ])('throws at once on %j', (options, message) => {
      expect(() => make(options)).toThrow(`${name}: ${message}`);
    });
  },
);
