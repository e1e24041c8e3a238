import { once } from 'node:events';
import http from 'node:http';
import compression from 'compression';
import connect from 'connect';
import { cacheMiddleware, conditionalGet } from 'cachepage';
import { serve } from '../support/http';

const on = (...handlers) => serve(handlers.reduce((app, handler) => app.use(handler), connect()));

describe.each([
  ['alone', () => [conditionalGet()]],
  ['behind compression', () => [compression({ threshold: 0 }), conditionalGet()]],
  ['ahead of the cache', () => [conditionalGet(), cacheMiddleware()]],
  ['behind the cache', () => [cacheMiddleware(), conditionalGet()]],
])('%s', (_, stack) => {
  test.each([
    ['end', (req, res) => res.setHeader('Content-Type', 'text/plain').end('page')],
    ['writeHead and end', (req, res) => res.writeHead(200, { 'Content-Type': 'text/plain' }).end('page')],
  ])('a response sent with %s gets an ETag and a 304', async (_, handler) => {
    const app = await on(...stack(), handler);
    const { headers, text } = await app.get();
    expect([text, headers.etag]).toEqual(['page', expect.stringMatching(/^"[\w-]+"$/)]);
    const again = await app.get('/', { 'if-none-match': headers.etag, 'accept-encoding': 'gzip' });
    expect([again.status, again.text, again.headers.etag, again.headers['content-type']]).toEqual([
      304,
      '',
      headers.etag,
      undefined,
    ]);
    expect((await app.get('/', { 'if-none-match': '"other"' })).text).toBe('page');
    expect((await app.get('/', { 'if-match': '"other"' })).status).toBe(412);
  });
});

test.each([
  ['a write', (res) => res.writeHead(200).write('first')],
  ['flushHeaders', (res) => res.writeHead(200).flushHeaders()],
])('a stream that starts with %s is not held back', async (_, start) => {
  const app = await on(conditionalGet(), (req, res) => start(res));
  const [res] = await once(http.get(app.url), 'response');
  expect([res.statusCode, res.headers.etag]).toEqual([200, undefined]);
  res.destroy();
});

test('a stream with a validator of its own gets its 304 before it ends', async () => {
  const app = await on(conditionalGet(), (req, res) => res.setHeader('ETag', '"v1"').write('endless'));
  expect((await app.get('/', { 'if-none-match': '"v1"' })).status).toBe(304);
});

test.each([
  ['GET', 404, {}],
  ['GET', 200, { 'Cache-Control': 'no-store' }],
  ['POST', 200, {}],
])('%s with %d and %j is left alone', async (method, status, headers) => {
  const app = await on(conditionalGet(), (req, res) => res.writeHead(status, headers).end('page'));
  const reply = await app.send(method);
  expect([reply.status, reply.text, reply.headers.etag]).toEqual([status, 'page', undefined]);
});
