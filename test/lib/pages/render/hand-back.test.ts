import express from 'express';
import { cacheMiddleware, cachePage, hole, updateCache } from 'cachepage';
import { doing, serve } from '../../../support/http';

const city = (req) => req.headers['x-city'];
const holes = { city };
const passOn = (options) => cachePage(60, options)((req, res, next) => next());
const sendHole = (req, res) => res.send(hole(res, 'city'));
const streamHole = (req, res) => (res.type('html').write(''), res.end(hole(res, 'city')));

async function visit(...stack) {
  const locate = doing((req, res) => (res.locals.city = city(req)));
  const { get } = await serve(express().use(locate, ...stack));
  return [await get('/', { 'x-city': 'Oslo' }), await get('/', { 'x-city': 'Rome' })];
}

test.each([
  ['an input', { autoVary: true }, passOn(), (req, res) => res.send(city(req))],
  ['a local that has a hole', { holes }, passOn(), (req, res) => res.send(res.locals.city)],
  ["the inner layer's hole", {}, passOn({ holes }), sendHole],
  ["the inner layer's hole in a stream", {}, passOn({ holes }), streamHole],
  ['the hole of an inner updateCache', {}, updateCache({ holes }), sendHole],
])('past an inner layer, the site cache does not share %s', async (_, options, inner, handler) => {
  const replies = await visit(cacheMiddleware(options), inner, handler);
  expect(replies.map(({ text }) => text)).toEqual(['Oslo', 'Rome']);
});

test("a page that uses none of the inner layer's holes is still stored", async () => {
  const [, second] = await visit(cacheMiddleware(), passOn({ holes }), (req, res) => res.send('plain'));
  expect(second.cache).toMatch(/^hit/);
});
