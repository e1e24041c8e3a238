import compression from 'compression';
import { addCacheTags, cacheMiddleware, cachePage, condition, expireTags } from 'cachepage';
import { site, stopClock, until, withHeaders } from '../../../support/http';

const NOW = Date.parse('2030-01-01T00:00:00Z');
const at = (seconds) => new Date(NOW + seconds * 1000).toUTCString();

let advance;
beforeEach(() => void (advance = stopClock(NOW)));

test.each([
  [{ 'Cache-Control': 'max-age=99, s-maxage=10' }, 10],
  [{ 'Cache-Control': 'max-age="10"', Expires: at(99) }, 10],
  [{ 'Cache-Control': 'x="max-age=99", max-age=10' }, 10],
  [{ 'Cache-Control': 'max-age=99, max-age=10' }, 10],
  [{ 'Cache-Control': 'max-age=99999999999999999999' }, 2 ** 31],
  [{ 'Cache-Control': 'max-age=-1' }, 0],
  [{ 'Cache-Control': 'max-age=30', Age: '20, 0' }, 10],
  [{ 'Cache-Control': 'max-age=30', Age: '20.0' }, 30],
  [{ 'Cache-Control': 'max-age=30', Date: at(-20) }, 10],
  [{ Expires: at(10) }, 10],
  [{ Expires: at(110), Date: at(100) }, 10],
  [{ Expires: '2099-01-01' }, 0],
  [{ 'Cache-Control': 'max-age=10, must-understand' }, 10],
  [{ 'CDN-Cache-Control': 'max-age=10', 'Cache-Control': 'no-store' }, 10],
  [{ 'CDN-Cache-Control': 'no-store', 'Cache-Control': 'max-age=10' }, 0],
  [{ 'CDN-Cache-Control': 'max-age=99, &&', 'Cache-Control': 'max-age=10' }, 10],
  [{ 'CDN-Cache-Control': 'max-age="99"', 'Cache-Control': 'max-age=10' }, 0],
])('a response with %j is fresh for %d seconds', async (headers, seconds) => {
  const app = await site(
    cacheMiddleware({ timeout: 0, targetedHeaders: ['CDN-Cache-Control'] }),
    withHeaders(headers),
  );
  await app.get();
  advance(Math.max(0, seconds - 1));
  expect((await app.get()).text).toBe(seconds > 0 ? 'render 1' : 'render 2');
  advance(1);
  expect((await app.get()).cache).toMatch(/^fwd=/);
});

test('hop-by-hop headers, and those that Connection names, are not stored', async () => {
  const app = await site(
    cachePage(9),
    withHeaders({ Connection: 'X-Hop', 'X-Hop': '1', 'Proxy-Authenticate': 'x', 'X-End': '1' }),
  );
  await app.get();
  const { headers } = await app.get();
  expect([headers['x-hop'], headers['proxy-authenticate'], headers['x-end']]).toEqual([
    undefined,
    undefined,
    '1',
  ]);
});

test.each([
  ['accept-language', 'en, de;q=0.5', 'EN ,de ; Q=0.50', true],
  ['accept-language', 'en, de', 'de, en', false],
  ['accept-encoding', 'gzip, br', 'BR,gzip;q=1', true],
  ['accept-encoding', 'gzip', 'gzip;q=0', false],
  ['x-other', 'a, b', 'a,b', false],
])('%s of %j and %j is one variant: %s', async (name, first, second, same) => {
  const app = await site(cachePage(9), withHeaders({ Vary: name }));
  await app.get('/', { [name]: first });
  expect((await app.get('/', { [name]: second })).text).toBe(same ? 'render 1' : 'render 2');
});

describe('revalidation', () => {
  async function versioned(cacheControl, outer = []) {
    const state = { version: 1, bodies: 0, asked: [] };
    const guard = condition({
      etag: (req) => (state.asked.push(req.get('if-none-match')), `v${state.version}`),
    });
    const app = await site([...outer, cacheMiddleware()], (req, res, n) => {
      res.set({ 'Cache-Control': cacheControl, 'X-Checked': String(n) });
      guard(req, res, () => {
        addCacheTags(res, 'post');
        res.set('X-Body', 'kept').send(`body ${++state.bodies}`.padEnd(2000));
      });
    });
    return Object.assign(state, { get: (headers = {}) => app.get('/', headers) });
  }

  test('a 304 refreshes the stored headers and lifetime, and the visitor gets the whole page', async () => {
    const page = await versioned('max-age=10', [compression()]);
    await page.get();
    await until(async () => (await page.get()).cache === 'hit');
    advance(11);
    const checked = await page.get({ 'accept-encoding': 'gzip' });
    expect([checked.status, checked.text.trim(), checked.cache]).toEqual([
      200,
      'body 1',
      'fwd=stale; fwd-status=304',
    ]);
    advance(9);
    const hit = await page.get();
    for (const { headers } of [checked, hit])
      expect(headers).toMatchObject({ 'x-checked': '2', 'x-body': 'kept', etag: '"v1"' });
    expect([hit.cache, hit.headers.age, page.asked]).toEqual(['hit', '9', [undefined, '"v1"']]);
    await expireTags('post');
    expect((await page.get()).text.trim()).toBe('body 2');
  });

  test('a no-cache page is checked each time, and each visitor gets the answer to their own question', async () => {
    const page = await versioned('no-cache');
    const statusFor = async (tag) => (await page.get({ 'if-none-match': tag })).status;
    expect([await statusFor('"v0"'), await statusFor('"v1"'), await statusFor('"v0"'), page.bodies]).toEqual([
      200, 304, 200, 1,
    ]);
    page.version = 2;
    expect([await statusFor('"v2"'), await statusFor('"v1"'), page.bodies]).toEqual([304, 200, 2]);
    expect(page.asked).toEqual([undefined, '"v1"', '"v1"', '"v1"', '"v2"']);
  });

  test('validators of our own making are not sent to the handler', async () => {
    const app = await site(cachePage(10), (req, res) =>
      res.end(String(req.get('if-none-match') ?? req.get('if-modified-since'))),
    );
    await app.get();
    const { etag } = (await app.get()).headers;
    advance(11);
    expect(await app.get('/', { 'if-none-match': etag })).toMatchObject({
      status: 304,
      cache: 'fwd=stale',
      headers: { etag },
    });
    expect((await app.get()).text).toBe('undefined');
  });
});

describe('on a hit', () => {
  const filled = async (headers = { ETag: '"v1"' }) => {
    const app = await site([compression({ threshold: 0 }), cachePage(60)], (req, res) =>
      res.type('text').set(headers).end('0123456789'),
    );
    await app.get();
    return app;
  };

  test.each([
    [{ 'if-none-match': '"x", W/"v1"' }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': '"x"', 'if-modified-since': at(9) }, 200],
    [{ 'if-modified-since': at(0) }, 304],
    [{ 'if-modified-since': at(-1) }, 200],
    [{ 'if-modified-since': '2099' }, 200],
    [{ 'if-match': 'W/"v1"' }, 412],
    [{ 'if-unmodified-since': at(-1) }, 412],
    [{ 'if-none-match': '"v1"', range: 'bytes=0-1' }, 304],
  ])('%j gives %d', async (headers, status) => {
    expect(await (await filled()).get('/', headers)).toMatchObject({ status, cache: 'hit' });
  });

  test.each([
    [{ range: 'bytes=2-4' }, 206, '234', 'bytes 2-4/10'],
    [{ range: 'bytes=7-', 'accept-encoding': 'gzip' }, 206, '789', 'bytes 7-9/10'],
    [{ range: 'bytes=-2' }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=-99' }, 206, '0123456789', 'bytes 0-9/10'],
    [{ range: 'bytes=8-99' }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=10-' }, 416, '', 'bytes */10'],
    [{ range: 'bytes=-0' }, 416, '', 'bytes */10'],
    [{ range: 'bytes=0-0', 'if-range': '"v1"' }, 206, '0', 'bytes 0-0/10'],
    [{ range: 'bytes=0-0', 'if-range': at(0) }, 206, '0', 'bytes 0-0/10'],
    ...[{ 'if-range': '"v0"' }, { 'if-range': 'W/"v1"' }, { 'if-range': at(5) }].map((h) => [
      { range: 'bytes=0-0', ...h },
      200,
      '0123456789',
      undefined,
    ]),
    ...['bytes=4-2', 'bytes=x', 'lines=0-1', 'bytes=0-1,5-6'].map((range) => [
      { range },
      200,
      '0123456789',
      undefined,
    ]),
  ])('%j gives %d', async (headers, status, text, contentRange) => {
    const reply = await (await filled()).get('/', headers);
    expect([reply.status, String(reply.raw), reply.headers['content-range']]).toEqual([
      status,
      text,
      contentRange,
    ]);
  });

  test('a page that accepts no ranges is sent whole', async () => {
    expect((await (await filled({ 'Accept-Ranges': 'none' })).get('/', { range: 'bytes=0-1' })).status).toBe(
      200,
    );
  });
});

describe('request directives', () => {
  test.each([
    [5, 'no-cache', 'fwd=request'],
    [5, 'no-store', 'fwd=bypass; detail=request-no-store'],
    [0, 'max-age=0', 'fwd=request'],
    [5, 'max-age=4', 'fwd=request'],
    [5, 'max-age=5', 'hit'],
    [5, 'min-fresh=6', 'fwd=request'],
    [5, 'min-fresh=5', 'hit'],
    [15, 'max-stale=4', 'fwd=stale'],
    [15, 'max-stale=5', 'hit; ttl=-5; detail=max-stale'],
    [15, 'max-stale', 'hit; ttl=-5; detail=max-stale'],
    [5, 'only-if-cached', 'hit'],
    [15, 'only-if-cached', 'fwd=bypass; detail=only-if-cached'],
  ])('%d seconds into 10, %s gives %s', async (seconds, directive, cache) => {
    const app = await site(cachePage(10, { honorRequestDirectives: true }));
    await app.get();
    advance(seconds);
    expect(await app.get('/', { 'cache-control': directive })).toMatchObject({
      cache,
      status: cache.includes('only-if') ? 504 : 200,
    });
  });

  test('max-stale cannot overrule must-revalidate', async () => {
    const app = await site(
      cachePage(10, { honorRequestDirectives: true }),
      withHeaders({ 'Cache-Control': 'must-revalidate' }),
    );
    await app.get();
    advance(11);
    expect((await app.get('/', { 'cache-control': 'max-stale' })).text).toBe('render 2');
  });

  test('are ignored unless the option is on', async () => {
    const app = await site(cachePage(10));
    await app.get();
    expect((await app.get('/', { 'cache-control': 'no-cache, no-store', pragma: 'no-cache' })).cache).toBe(
      'hit',
    );
  });
});
