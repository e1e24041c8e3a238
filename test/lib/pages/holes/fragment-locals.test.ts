import { once } from 'node:events';
import express from 'express';
import { cacheFragment, cacheMiddleware, fetchFromCache, hole, updateCache } from 'cachepage';
import { doing, gate, serve, site } from '../../../support/http';

const login = doing((req, res) => (res.locals.username = req.headers['x-name']));
const holes = { username: (req, res) => res.locals.username };
const as = (name) => ({ 'x-name': name });
const nav = (res) => cacheFragment('nav', () => `Hello ${res.locals.username}`);
const sendNav = async (req, res) => res.send(await nav(res));

describe("a fragment does not keep one visitor's local", () => {
  test.each(['POST', 'OPTIONS'])('from a %s', async (method) => {
    const app = await site([login, cacheMiddleware({ autoVary: true, holes })], sendNav);
    expect((await app.send(method, '/', as('al'))).text).toBe('Hello al');
    expect((await app.get('/', as('bob'))).text).toBe('Hello bob');
  });

  test('that a POST has read earlier, and changed', async () => {
    const app = await site([login, cacheMiddleware({ holes })], async (req, res) => {
      const shouted = res.locals.username.toUpperCase();
      res.send(await cacheFragment('nav', () => shouted));
    });
    await app.send('POST', '/', as('alice'));
    expect((await app.send('POST', '/', as('bob'))).text).toBe('BOB');
  });

  test('after the client has left', async () => {
    const [arrived, rendered] = [gate(), gate()];
    const app = await site([login, cacheMiddleware({ holes })], async (req, res, n) => {
      if (n > 1) return sendNav(req, res);
      arrived.open();
      await once(res, 'close');
      rendered.open(await nav(res));
    });
    const request = app.get('/', as('alice'));
    await arrived;
    request.abort();
    await rendered;
    expect((await app.get('/', as('bob'))).text).toBe('Hello bob');
  });

  test('from a route ahead of the look-up', async () => {
    const early = express.Router().get('/early', sendNav);
    const app = await site([updateCache({ holes }), login, early, fetchFromCache()], sendNav);
    await app.get('/early', as('alice'));
    expect((await app.get('/', as('bob'))).text).toBe('Hello bob');
  });

  test('that is set behind the look-up', async () => {
    const app = await site([cacheMiddleware({ holes }), login], sendNav);
    await app.get('/a', as('alice'));
    expect((await app.get('/b', as('bob'))).text).toBe('Hello bob');
  });

  test('from the error page of a hit whose hole has failed', async () => {
    const fragile = (req) => (req.headers['x-name'] === 'alice' ? Promise.reject(new Error('no')) : 'fine');
    const app = express()
      .use(login, cacheMiddleware({ holes: { ...holes, fragile } }))
      .get('/', (req, res) => res.send(hole(res, 'fragile')))
      .get('/nav', sendNav)
      .use((error, req, res, next) => sendNav(req, res.status(500)).catch(next));
    const { get } = await serve(app);
    await get('/', as('bob'));
    expect((await get('/', as('alice'))).text).toBe('Hello alice');
    expect((await get('/nav', as('bob'))).text).toBe('Hello bob');
  });
});

test('a POST that has read no such local still fills a fragment', async () => {
  const app = await site([login, cacheMiddleware({ holes })], async (req, res, n) =>
    res.send(await cacheFragment('nav', () => `render ${n}`)),
  );
  await app.send('POST', '/', as('alice'));
  expect((await app.get('/', as('bob'))).text).toBe('render 1');
});

test("an error page ahead of the look-up does not put its visitor's local in a fragment", async () => {
  const app = express()
    .use(updateCache({ autoVary: true, holes }), login)
    .use('/admin', (req, res, next) => next(new Error('forbidden')))
    .use(fetchFromCache(), sendNav)
    .use((error, req, res, next) => sendNav(req, res.status(403)).catch(next));
  const { get } = await serve(app);
  expect((await get('/admin', as('alice'))).text).toBe('Hello alice');
  expect((await get('/', as('bob'))).text).toBe('Hello bob');
});
