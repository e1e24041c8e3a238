// With no server, a background request enters at the Express app, which need not be where the visitor came in.
const assert = require('node:assert/strict');
const { test } = require('node:test');
const { cacheMiddleware, configureCaches, flushCaches } = require('cachepage');
const connect = require('connect');
const express = require('express');
const serverless = require('serverless-http');

const pages = () => cacheMiddleware({ timeout: 1, staleWhileRevalidate: 600 });

function site() {
  let renders = 0;
  return (req, res) => res.end(`${req.tenant ?? req.headers['x-tenant']} ${req.url} ${++renders}`);
}

function wrapped(app) {
  return (req, res) => app(Object.assign(req, { tenant: 'b' }), res);
}

// Each gives the page as it is first rendered, then once it is stale, and then once more.
const APPS = [
  [
    'a mounted app is refreshed',
    () => express().use('/shop', express().use(pages(), site())),
    ['a /x 1', 'a /x 1', 'a /x 2'],
  ],
  [
    'Connect renders for the visitor',
    () => connect().use('/shop', pages()).use('/shop', site()),
    ['a /x 1', 'a /x 2', 'a /x 2'],
  ],
  [
    'an app in a wrapper is not refreshed without it',
    () => wrapped(express().use(pages(), site())),
    ['b /shop/x 1', 'b /shop/x 1', 'b /shop/x 3'],
  ],
  [
    'an app in a router is not refreshed at another path',
    () => express().use(express.Router().use('/shop', express().use(pages(), site()))),
    ['a /x 1', 'a /x 1', 'a /x 3'],
  ],
];

const eventWith = (headers) => ({
  httpMethod: 'GET',
  path: '/shop/x',
  headers: { host: 'a.test', 'x-tenant': 'a', ...headers },
  requestContext: { identity: {} },
});

test('a page that two identified visitors have had is filled in the background', async () => {
  configureCaches({});
  const answer = serverless(
    express()
      .use(cacheMiddleware({ autoVary: true }))
      .get('/shop/:id', site()),
  );
  const bodies = [];
  for (const cookie of ['sid=1', 'sid=2', 'sid=3', 'sid=4']) {
    bodies.push((await answer(eventWith({ cookie }))).body);
    await flushCaches();
  }
  assert.deepEqual(bodies, ['a /shop/x 1', 'a /shop/x 2', 'a /shop/x 3', 'a /shop/x 3']);
});

for (const [name, createApp, expected] of APPS) {
  test(name, async (t) => {
    configureCaches({});
    let now = Date.now();
    t.mock.method(Date, 'now', () => now);
    const answer = serverless(createApp());
    const bodies = [];
    for (const wait of [5000, 0, 0]) {
      bodies.push((await answer(eventWith({}))).body);
      await flushCaches();
      now += wait;
    }
    assert.deepEqual(bodies, expected);
  });
}
