// Inputs that are not a plain property's value: getters with effects, bags with a class, and what Express reads itself.
import flash from 'connect-flash';
import express from 'express';
import session from 'express-session';
import express4 from 'express4';
import { cacheMiddleware, cachePage } from 'cachepage';
import { doing, serve } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';

const withTenant = (work) => doing((req, res) => work(req, res, req.headers['x-tenant']));

async function visits(app, tenants, path = '/') {
  const replies = [];
  for (const tenant of tenants) replies.push(await app.get(path, { 'x-tenant': tenant }));
  return replies;
}
const textsOf = (replies) => replies.map(({ text }) => text).join('');

class Store {
  #value;
  constructor(value) {
    this.#value = value;
  }
  get() {
    return this.#value;
  }
}

beforeEach(() => void jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));

describe.each(
  inMatrix([
    ['Express 5', express],
    ['Express 4', express4],
  ]),
)('on %s', (_, framework) => {
  const start = (ahead, read) =>
    serve(
      framework().use(ahead, cacheMiddleware({ autoVary: true }), (req, res) => res.send(read(req, res))),
    );

  test.each([
    ['inherited locals', (req, res, t) => (res.locals = Object.create({ t })), (req, res) => res.locals.t],
    ['locals that a proxy makes up', (req, res, t) => (res.locals = new Proxy({}, { get: (_, key) => (key === 't' ? t : undefined) })), (req, res) => res.locals.t],
    ['a Content-Disposition', (req, res, t) => t === 'b' && res.attachment(), (req, res) => (res.get('Content-Disposition') ? 'b' : 'a')],
    ['a key that is not enumerable', (req, res, t) => (req.x = Object.defineProperty({}, 'b', { enumerable: t === 'b' })), (req) => Object.keys(req.x)[0] ?? 'a'],
    ['a local named hole', (req, res, t) => (res.locals.hole = t), (req, res) => res.locals.hole],
    ['a local named then', (req, res, t) => t === 'b' && (res.locals.then = t), (req, res) => res.locals.then ?? 'a'],
    ['a cookie named then', (req, res, t) => (req.cookies = t === 'b' ? { then: t } : {}), (req) => req.cookies.then ?? 'a'],
    ['a property named inspect', (req, res, t) => (req.inspect = t), (req) => req.inspect],
    ['a Location', (req, res, t) => res.location(t), (req, res) => res.get('Location')],
    ['a Link', (req, res, t) => res.links({ up: t }), (req, res) => res.links({ next: '/2' }).get('Link')[1]],
  ])('each tenant gets its own page by %s', async (_, put, read) => {
    const replies = await visits(await start(withTenant(put), read), 'aaabbba');
    expect(textsOf(replies)).toBe('aaabbba');
    expect(replies.at(-1).cache).toBe('hit');
  }); // prettier-ignore

  test.each(['then', 'toJSON', 'inspect'])(
    'a request that alone has `%s` gets its own page',
    async (name) => {
      const ahead = withTenant((req, res, t) => t === 'b' && (req[name] = t));
      expect(textsOf(await visits(await start(ahead, (req) => req[name] ?? 'a'), 'aabba'))).toBe('aabba');
    },
  );

  test.each([
    ['a session with private fields', (req, res, t) => (req.session = new Store(t)), (req) => req.session.get()],
    ['a session that is a Map', (req, res, t) => (req.session = new Map([[1, t]])), (req) => req.session.get(1)],
    ['a session that is iterated', (req, res, t) => (req.session = new Set(t)), (req) => [...req.session][0]],
    ['a jar of cookies', (req, res, t) => (req.cookies = new Store(t)), (req) => req.cookies.get()],
    ['a query that is a URLSearchParams', (req, res, t) => Object.defineProperty(req, 'query', { value: new URLSearchParams({ t }), configurable: true }), (req) => req.query.get('t')],
  ])('a method of %s works, and keeps the page out', async (_, put, read) => {
    const replies = await visits(await start(withTenant(put), read), 'aaab');
    expect(textsOf(replies)).toBe('aaab');
    expect(replies.at(-1).cache).toMatch(/unique-input/);
  }); // prettier-ignore

  test('a page goes only to requests for which middleware has set the same Content-Type', async () => {
    const app = await start(
      withTenant((req, res, t) => t === 'b' && res.type('txt')),
      () => '<p>',
    );
    const replies = await visits(app, 'aabba');
    expect(replies.map(({ headers }) => headers['content-type'][5]).join('')).toBe('hhpph');
    expect([replies[1].cache, replies[3].cache]).toEqual(['hit', 'hit']);
  });

  test.each([
    ['set to a part of the path', (req, res, t) => (req.params.shop = t)],
    ['deleted', (req, res, t) => (t === 'a' ? (req.params.shop = t) : delete req.params.shop)],
  ])('a route parameter that middleware has %s chooses the page', async (_, put) => {
    const page = (req, res) => res.send(req.params.shop ?? 'b');
    const app = framework().get('/:shop/about', withTenant(put), cachePage(60, { autoVary: true }), page);
    const replies = await visits(await serve(app), 'aabba', '/mine/about');
    expect(textsOf(replies)).toBe('aabba');
    expect([replies[1].cache, replies[3].cache]).toEqual(['hit', 'hit']);
  });

  test('a visitor whom a guard sends on to the next route gets the page of that route', async () => {
    const cached = cachePage(60, { autoVary: true });
    const guard = (req, res, next) => next(req.headers['x-tenant'] === 'b' ? 'route' : undefined);
    const app = framework()
      .get('/', guard, cached, (req, res) => res.send('a'))
      .get('/', cached, (req, res) => res.send('b'));
    const replies = await visits(await serve(app), 'aabba');
    expect(textsOf(replies)).toBe('aabba');
    expect([replies[1].cache, replies[3].cache]).toEqual(['hit', 'hit']);
  });

  const remembering = (take, taken) => () => (taken ??= take());
  test.each([
    ['in the locals', (req, res, get) => Object.defineProperty(res.locals, 'x', { get }), (req, res) => res.locals.x],
    ['on req', (req, res, get) => Object.defineProperty(req, 'x', { get, configurable: true }), (req) => req.x],
    ['in plain data', (req, res, get) => (req.ui = Object.defineProperty({}, 'x', { get })), (req) => req.ui.x],
    ['that remembers them', (req, res, get) => Object.defineProperty(res.locals, 'x', { get: remembering(get) }), (req, res) => res.locals.x],
  ])('flash messages are shown once by a getter %s', async (_, put, read) => {
    const ahead = [
      session({ secret: 's', resave: false, saveUninitialized: false }),
      flash(),
      (req, res, next) => (req.path === '/save' ? res.send(String(req.flash('info', 'Saved'))) : next()),
      doing((req, res) => put(req, res, () => req.flash('info'))),
    ];
    const app = await start(ahead, (req, res) => `[${read(req, res)}]`);
    await app.get('/');
    const cookie = (await app.get('/save')).headers['set-cookie'][0].split(';')[0];
    const replies = [await app.get('/', { cookie }), await app.get('/', { cookie }), await app.get('/')];
    expect(textsOf(replies)).toBe('[Saved][][]');
    expect(replies.at(-1).cache).toBe('hit');
  }); // prettier-ignore
});

test("an app's own function named hole is an input, though the cache has holes", async () => {
  const app = express().use(
    cacheMiddleware({ holes: { name: () => '' }, skip: () => true }),
    withTenant((req, res, t) => (res.locals.hole = () => t)),
    cacheMiddleware({ autoVary: true }),
    (req, res) => res.send(res.locals.hole()),
  );
  expect(textsOf(await visits(await serve(app), 'aab'))).toBe('aab');
});
