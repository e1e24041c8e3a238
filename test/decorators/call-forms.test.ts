import connect from 'connect';
import express5 from 'express';
import express4 from 'express4';
import request from 'supertest';
import ts from 'typescript';
import * as cachepage from 'cachepage';
import { watched, backendOf } from '../support/backends';
import { serve } from '../support/http';
import { inMatrix } from '../support/matrix';

const { cacheControl, cacheMiddleware, cachePage, createCache, neverCache, varyOnCookie, varyOnHeaders } =
  cachepage;

/** A bare server has no router, so it calls a chain by hand. */
const chain = (handlers) => (req, res) => {
  const step = (index) =>
    handlers[index](req, res, index + 1 < handlers.length ? () => step(index + 1) : undefined);
  return step(0);
};
const mounting = (make) => (handlers) => handlers.reduce((app, handler) => app.use(handler), make());
const HOSTS = {
  'Express 5': mounting(express5),
  'Express 4': mounting(express4),
  Connect: mounting(connect),
  'bare http': chain,
};

const WRAPPERS = [
  ['cachePage', () => cachePage(60), { 'cache-status': 'cachepage; hit', 'cache-control': 'max-age=60' }],
  ['cacheControl', () => cacheControl({ public: true, maxAge: 5 }), { 'cache-control': 'public, max-age=5' }],
  [
    'neverCache',
    () => neverCache,
    { 'cache-control': 'max-age=0, no-cache, no-store, must-revalidate, private' },
  ],
  ['varyOnHeaders', () => varyOnHeaders('Accept', 'X-A'), { vary: 'Accept, X-A' }],
  ['varyOnCookie', () => varyOnCookie, { vary: 'Cookie' }],
  ['etag', () => cachepage.etag(() => 'v1'), { etag: '"v1"' }],
  [
    'lastModified',
    () => cachepage.lastModified(async () => 0),
    { 'last-modified': 'Thu, 01 Jan 1970 00:00:00 GMT' },
  ],
  ['cacheTags', () => cachepage.cacheTags('t'), {}],
];

function decorated(wrapper, experimentalDecorators) {
  const source = `class Blog { title = 'page'; @wrapper list(req, res) { res.end(this.title); } }`;
  const { outputText } = ts.transpileModule(source, {
    compilerOptions: { target: 'es2022', experimentalDecorators },
  });
  const blog = new Function('wrapper', `${outputText}; return new Blog();`)(wrapper);
  return blog.list.bind(blog);
}

const page = (req, res) => res.end('page');
const FORMS = {
  wrapping: (wrapper) => [wrapper(page)],
  middleware: (wrapper) => [wrapper, page],
  'a standard decorator': (wrapper) => [decorated(wrapper, false)],
  'a legacy decorator': (wrapper) => [decorated(wrapper, true)],
};

describe.each(Object.entries(HOSTS))('on %s', (name, host) => {
  describe.each(Object.entries(FORMS))('as %s', (_, form) => {
    test.each(name === 'Express 5' ? WRAPPERS : inMatrix(WRAPPERS))('%s works', async (_, make, headers) => {
      const { server } = await serve(host(form(make())));
      await request(server).get('/');
      const reply = await request(server).get('/').expect(200, 'page');
      expect(reply.headers).toMatchObject(headers);
    });
  });

  test.each([
    ['the pair', () => [cachepage.updateCache(), cachepage.fetchFromCache(), page]],
    ['cacheMiddleware', () => [cacheMiddleware(), page]],
    ['cachePage(handler, timeout)', () => [cachePage(page, 600)]],
    ['cachePage(handler)', () => [cachePage(page)]],
    ['cachePage(options)', () => [cachePage({ timeout: '10m' })(page)]],
    ['cachePage(function)(handler)', () => [cachePage((req, res) => res.statusCode * 3)(page)]],
    ['cachePage(function) as middleware', () => [cachePage(() => 600), page]],
  ])('%s caches', async (_, handlers) => {
    const app = await serve(host(handlers()));
    const [miss, hit] = [await app.get(), await app.get()];
    expect([miss.cache, miss.headers['content-length']]).toEqual(['fwd=uri-miss', '4']);
    expect(hit).toMatchObject({ cache: 'hit', text: 'page', headers: { 'cache-control': 'max-age=600' } });
  });
});

test('on a bare server, a bypass keeps the headers that were passed to writeHead', async () => {
  const app = await serve(
    cachePage(9)((req, res) =>
      res
        .writeHead(201, [
          ['X-A', '1'],
          ['X-A', '2'],
        ])
        .end(),
    ),
  );
  expect(await app.send('POST')).toMatchObject({
    status: 201,
    cache: 'fwd=method; detail=method',
    headers: { 'x-a': '1, 2' },
  });
});

test.each([
  ['outside', (handler) => cacheControl({ maxAge: 10 })(varyOnHeaders('X-A')(cachePage(60)(handler)))],
  ['inside', (handler) => cachePage(60)(varyOnHeaders('X-A')(cacheControl({ maxAge: 10 })(handler)))],
])('header wrappers %s of cachePage merge with what the handler set', async (_, wrap) => {
  const handler = (req, res) =>
    res.set({ 'Cache-Control': 'no-transform', Vary: 'X-B' }).send(req.get('x-a'));
  const app = await serve(express5().use(wrap(handler)));
  for (const [value, cache] of [
    ['1', 'fwd=uri-miss'],
    ['2', 'fwd=vary-miss'],
    ['1', 'hit'],
  ]) {
    const headers = { 'cache-control': 'no-transform, max-age=10', vary: 'X-B, X-A' };
    expect(await app.get('/', { 'x-a': value })).toMatchObject({ text: value, cache, headers });
  }
});

test.each([
  ['outside', (handler) => neverCache(cachePage(60)(handler))],
  ['inside', (handler) => cachePage(60)(neverCache(handler))],
])('neverCache %s of cachePage keeps the page out', async (_, wrap) => {
  const app = await serve(wrap(page));
  await app.get();
  expect((await app.get()).cache).toBe('fwd=uri-miss; detail=no-store');
});

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('on %s', (_, express) => {
  test.each(WRAPPERS)('%s leaves no mark when its handler passes the request on', async (_, make) => {
    let renders = 0;
    const app = await serve(
      express()
        .get(
          '/',
          make()((req, res, next) => next()),
        )
        .get('/', (req, res) => res.end(String(++renders))),
    );
    await app.get();
    const { text, headers } = await app.get();
    expect([text, Object.keys(headers).sort()]).toEqual([
      '2',
      ['connection', 'content-length', 'date', 'x-powered-by'],
    ]);
  });

  test.each([
    ['throws', () => JSON.parse('{')],
    ['calls next with an error', (req, res, next) => next(new Error('failed'))],
    ['fails in res.render', (req, res) => res.render('missing.ejs')],
  ])(
    'a handler that %s after a remote look-up reaches the error handler, without a lifetime',
    async (_, fail) => {
      const cache = createCache({ backend: watched(backendOf(createCache('memory://'))) });
      const wrapped = cachePage(60, { cache })(cacheControl({ maxAge: 60 })(fail));
      const app = await serve(
        express().use(wrapped, (error, req, res, next) => (error ? res.end('sorry') : next())),
      );
      await app.get();
      const { text, cache: status, headers } = await app.get();
      expect([text, status, headers['cache-control']]).toEqual([
        'sorry',
        'fwd=uri-miss; detail=status',
        undefined,
      ]);
    },
  );
});

test('on Express 4, what outer middleware throws during a remote hit reaches the error handler', async () => {
  const cache = createCache({ backend: watched(backendOf(createCache('memory://'))) });
  const breaking = (req, res, next) => {
    if (req.get('x-break')) jest.spyOn(res, 'end').mockImplementationOnce(() => JSON.parse('{'));
    next();
  };
  const app = await serve(express4().set('env', 'test').use(breaking, cacheMiddleware({ cache }), page));
  await app.get();
  expect((await app.get('/', { 'x-break': 1 })).status).toBe(500);
});

test.each(WRAPPERS)("%s keeps its handler's rejection", async (_, make) => {
  const wrapped = make()(() => Promise.reject(new Error('no')));
  const app = await serve((req, res) => wrapped(req, res).catch((error) => res.end(error.message)));
  expect((await app.get()).text).toBe('no');
});

test('a wrapped handler that fails after half a body stores nothing, whatever the error handler does', async () => {
  let renders = 0;
  const half = cachePage(60)((req, res, next) =>
    res.write(String(++renders), () => next(new Error('failed'))),
  );
  const app = await serve(express5().use(half, (error, req, res, next) => (error ? res.end() : next())));
  await app.get();
  expect((await app.get()).text).toBe('2');
});

test.each([
  [
    () => cachePage('soon'),
    'cachePage: timeout must be seconds or a duration such as "5 minutes", got "soon"',
  ],
  [() => cachePage(1, { timeout: 2 }), 'timeout is given twice'],
  [() => cachePage(1)('handler'), 'cachePage: its argument must be a handler'],
  [() => cachePage({}, {}, () => {}), 'cachePage makes the middleware, so call it'],
  [() => neverCache(), 'neverCache: its argument must be a handler'],
  [() => cacheControl({ maxAge: NaN }), 'cacheControl: maxAge must be'],
  [() => varyOnHeaders(), 'at least one header'],
  [() => varyOnHeaders('a b'), 'must be header names'],
  [() => cachepage.cacheTags(7), 'must be a list of non-empty strings'],
  [() => cachepage.condition({}), 'needs etag, lastModified or both'],
])('%s throws at once', (make, message) => {
  expect(make).toThrow(message);
});
