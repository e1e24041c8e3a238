import { OutgoingMessage } from 'node:http';
import express from 'express';
import { addCacheTags, cacheMiddleware, doNotStore, flushCaches, getCacheStats } from 'cachepage';
import { site, stopClock } from '../../../support/http';

const discarding = (which) => (req, res, n) => {
  if (n === which) doNotStore(res);
  res.send(`render ${n}`);
};

test('before the head has left, doNotStore tells browsers too, and Cache-Status says why', async () => {
  const app = await site(cacheMiddleware(), discarding(1));
  expect(await app.get()).toMatchObject({
    cache: 'fwd=uri-miss; detail=discarded',
    headers: { 'cache-control': expect.stringContaining('no-store') },
  });
  expect((await app.get()).text).toBe('render 2');
  expect(JSON.stringify(getCacheStats())).toContain('"discarded":1');
});

test('a background render that is discarded leaves the stale page in use', async () => {
  const advance = stopClock();
  const app = await site(cacheMiddleware({ timeout: 1, staleWhileRevalidate: 60 }), discarding(2));
  const texts = [];
  for (const seconds of [2, 2, 0, 0]) {
    texts.push((await app.get()).text);
    await flushCaches();
    advance(seconds);
  }
  expect(texts).toEqual(['render 1', 'render 1', 'render 1', 'render 3']);
});

test('doNotStore refuses what is not a response', () => {
  expect(() => doNotStore({ raw: {} })).toThrow("doNotStore: res must be Node's response");
});

test('a handler’s unit test may pass a stand-in response that has no request', () => {
  const res = Object.setPrototypeOf(new OutgoingMessage(), express().response);
  doNotStore(res);
  addCacheTags(res, 'posts');
  expect(res.getHeader('cache-control')).toContain('no-store');
});

test('a stand-in response may be frozen', () => {
  const res = Object.freeze({
    setHeader: jest.fn(),
    getHeader: jest.fn(),
    hasHeader: jest.fn(),
    removeHeader: jest.fn(),
  });
  doNotStore(res);
  expect(res.setHeader).toHaveBeenCalledWith('Cache-Control', expect.stringContaining('no-store'));
});
