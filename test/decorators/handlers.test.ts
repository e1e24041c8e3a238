import connect from 'connect';
import express5 from 'express';
import express4 from 'express4';
import { cachePage, etag, neverCache } from 'cachepage';
import { maxAgeOf, serve, times } from '../support/http';

const page = (req, res) => res.end('page');
const reply = (req) => req.res.end('page');
const showError = (error, req, res, next) => (error ? res.status(500).end(error.message) : next());

describe.each([
  ['an Express 5 route', (...handlers) => express5().get('/', ...handlers)],
  ['an Express 4 route', (...handlers) => express4().get('/', ...handlers)],
  ['Express middleware', (...handlers) => express5().use(...handlers)],
])('in %s', (_, host) => {
  test.each([
    ['is bound', (() => 70).bind(null)],
    ['has rest arguments', (...args) => Math.max(70, ...args.map(() => 0))],
    ['takes the response', (req, res) => res.statusCode - 130],
    ['is a mock', jest.fn(() => '70s')],
  ])('a function that %s can be the timeout', async (_, timeout) => {
    const handler = jest.fn(page);
    const app = await serve(host(cachePage(timeout), handler));
    const replies = [...(await times(3, () => app.get())), await app.get('/?b'), await app.get('/?b')];
    expect(replies.map((answer) => [answer.text, maxAgeOf(answer)])).toEqual(Array(5).fill(['page', 70]));
    expect(handler).toHaveBeenCalledTimes(2);
  });

  test.each([
    ['takes only the request', (req) => reply(req)],
    ['answers later', (req) => void setImmediate(reply, req)],
    ['is async', async (req) => reply(await req)],
    ['has rest arguments', (...args) => page(...args)],
    ['answers and returns a number', (req) => reply(req) && 5],
  ])('a function that %s is the handler, and runs once', async (_, handler) => {
    const counted = jest.fn(handler);
    const app = await serve(host(cachePage(counted)));
    await app.get();
    const hit = await app.get();
    expect([hit.text, hit.cache, maxAgeOf(hit), counted.mock.calls.length]).toEqual(['page', 'hit', 600, 1]);
  });

  test.each([
    [() => cachePage(async () => 60), 'gave a promise of a duration'],
    [() => cachePage(() => 60, { timeout: 5 }), 'timeout is given twice'],
  ])('%s fails and does not hang', async (make, message) => {
    const app = await serve(host(make(), page).use(showError));
    expect((await app.get()).text).toContain(message);
  });
});

describe.each([
  ['Express 5', (first) => express5().use(first).use(page)],
  ['Express 4', (first) => express4().use(first).use(page)],
  ['Connect', (first) => connect().use(first).use(page)],
  ['a route of its own', (first) => express5().get('/', first).get('/', page)],
])('ahead of the handler in %s', (_, host) => {
  const lifetimeOf = (req) => (req.url.includes('long') ? 60 : undefined);

  test.each([
    (req) => (req.url.includes('long') ? 60 : undefined),
    (req) => req.url.includes('long') && 60,
    (req) => lifetimeOf(req),
    lifetimeOf.bind(null),
  ])('a timeout may give no duration at first: %s', async (timeout) => {
    const app = await serve(host(cachePage(timeout)));
    const replies = [await app.get(), await app.get(), await app.get('/?long'), await app.get('/?long')];
    expect(replies.map((answer) => answer.text)).toEqual(Array(4).fill('page'));
    expect([replies[3].cache, maxAgeOf(replies[3])]).toEqual(['hit', 60]);
  });
});

test('a handler that queues its response and returns a number stays a handler', async () => {
  const queue = [];
  const handler = (req, res) => queue.push(setImmediate(page, req, res));
  const app = await serve(express5().get('/', cachePage(handler)));
  expect([(await app.get()).text, queue.length]).toEqual(['page', 1]);
});

test('a function that does nothing ahead of a handler ends in an error', async () => {
  const { setTimeout: real } = globalThis;
  jest
    .spyOn(globalThis, 'setTimeout')
    .mockImplementation((run, ms, ...args) => real(run, ms === 5000 ? 1 : ms, ...args));
  const app = await serve(
    express5()
      .get(
        '/',
        cachePage((req, res) => res.locals.ttl),
        page,
      )
      .use(showError),
  );
  expect((await app.get()).text).toContain('neither answered, called next nor given a duration');
});

test.each([(req) => req.ttl, (req) => req.post.ttl])(
  'a timeout may read what the handler sets: %s',
  async (timeout) => {
    const handler = (req, res) => Object.assign(req, { ttl: 7, post: { ttl: 7 } }) && res.send('page');
    const app = await serve(express5().get('/', cachePage(timeout), handler));
    expect((await app.get()).headers['cache-control']).toBe('max-age=7');
    expect((await app.get()).cache).toBe('hit');
  },
);

describe.each([
  ['Express 5', express5],
  ['Express 4', express4],
  ['Connect', connect],
])('on %s', (_, make) => {
  test('a wrapped error handler stays one, and no stored page or 304 replaces it', async () => {
    const guard = (req, res, next) => next(req.headers['x-pass'] ? undefined : new Error('refused'));
    const refuse = (error, req, res, next) => (error ? res.writeHead(401).end(error.message) : next());
    const wrapped = cachePage(60)(etag(() => 'v1')(neverCache(refuse)));
    const app = await serve(make().use(guard).use(wrapped).use(cachePage(60)(page)));
    expect((await app.get('/', { 'x-pass': '1' })).text).toBe('page');
    expect(await app.get('/', { 'if-none-match': '"v1"' })).toMatchObject({
      status: 401,
      text: 'refused',
      headers: { 'cache-control': expect.stringContaining('no-store') },
    });
  });

  test('a wrapped app is mounted with its wrapper', async () => {
    const app = await serve(make().use(cachePage(60)(make().use(page))));
    await app.get();
    expect((await app.get()).cache).toBe('hit');
  });
});
