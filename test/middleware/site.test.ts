import express from 'express';
import { cacheMiddleware, cachePage, fetchFromCache, getCacheStats, updateCache } from 'cachepage';
import { maxAgeOf, serve, site, sleep, stopClock, times } from '../support/http';

test('fetchFromCache with no updateCache ahead of it says how to mend that', async () => {
  const reply = await (await site(fetchFromCache())).get();
  expect([reply.status, reply.text]).toEqual([
    500,
    expect.stringContaining('put app.use(updateCache()) before it'),
  ]);
});

test("fetchFromCache takes updateCache's options again, and no others", async () => {
  const options = () => ({ timeout: 5, key: () => 'k', cookies: { vary: ['a'] } });
  expect(maxAgeOf(await (await site([updateCache(options()), fetchFromCache(options())])).get())).toBe(5);
  const differing = await site([updateCache(), fetchFromCache({ anonymousOnly: true })]);
  expect((await differing.get()).text).toContain('anonymousOnly differs');
});

test('middleware that is mounted without being called says so', async () => {
  expect((await (await site(updateCache)).get()).text).toContain('call it: app.use(updateCache())');
});

test('a response that never reaches the look-up says so', async () => {
  expect((await (await site(updateCache())).get()).cache).toBe('fwd=bypass; detail=no-lookup');
});

test("an upstream cache's status comes before ours", async () => {
  const app = await site(cacheMiddleware(), (req, res) =>
    res.set('Cache-Status', 'origin; hit').send('page'),
  );
  await app.get();
  expect((await app.get()).headers['cache-status']).toBe('origin; hit, cachepage; hit');
});

describe('with the site cache and cachePage on one request', () => {
  const twoLayers = (...inner) => [updateCache({ timeout: 600 }), fetchFromCache(), ...inner];

  test('the inner one decides, and the page is stored once', async () => {
    const advance = stopClock();
    const app = await site(twoLayers(cachePage(10)), (req, res, n) =>
      sleep(30).then(() => res.send(`render ${n}`)),
    );
    const before = getCacheStats();
    const replies = await times(20, () => app.get());
    expect(new Set(replies.map((reply) => `${reply.text} ${maxAgeOf(reply)}`))).toEqual(
      new Set(['render 1 10']),
    );
    const after = getCacheStats();
    expect([after.stores - before.stores, after.misses - before.misses, after.hits - before.hits]).toEqual([
      1, 1, 19,
    ]);
    advance(10);
    expect((await app.get()).text).toBe('render 2');
  });

  test('a guard between them runs on every request', async () => {
    const app = await site(
      twoLayers((req, res, next) => (req.get('x-ok') ? next() : res.sendStatus(403)), cachePage(10)),
    );
    await app.get('/', { 'x-ok': 1 });
    expect((await app.get('/', { 'x-ok': 1 })).cache).toBe('hit');
    expect((await app.get()).status).toBe(403);
  });

  test('cachePage(0) keeps a page out of the site cache', async () => {
    const app = await site(twoLayers(cachePage(0)));
    await app.get();
    expect((await app.get()).text).toBe('render 2');
  });

  test('the site cache takes over again when the wrapped handler passes the request on', async () => {
    const passing = cachePage(10)((req, res, next) => next());
    const app = await serve(express().use(twoLayers(passing), (req, res) => res.send('next route')));
    await app.get();
    expect(await app.get()).toMatchObject({ cache: 'hit', headers: { 'cache-control': 'max-age=600' } });
  });
});
