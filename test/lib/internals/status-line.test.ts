import compression from 'compression';
import express from 'express';
import { cacheMiddleware, hole } from 'cachepage';
import { serve } from '../../support/http';

const holes = { now: () => 'ann', later: async () => 'ann' };

describe.each([
  ['a status of 99', { statusCode: 99 }, 'ERR_HTTP_INVALID_STATUS_CODE'],
  ['a status of 1000', { statusCode: 1000 }, 'ERR_HTTP_INVALID_STATUS_CODE'],
  ['a line break in the status message', { statusMessage: 'a\nb' }, 'ERR_INVALID_CHAR'],
])('%s reaches the error handler, as it does without the cache', (_, line, code) => {
  test.each([
    ['GET', 'later', true],
    ['POST', 'later', true],
    ['GET', 'later', false],
    ['POST', 'now', false],
    ['GET', undefined, true],
  ])('in a %s with the hole %s, compressed: %s', async (method, name, compresses) => {
    const errors = [];
    const app = express()
      .use(cacheMiddleware(name ? { holes } : {}), compression({ filter: () => compresses, threshold: 0 }))
      .use((req, res) => Object.assign(res, line).send(name ? hole(res, name) : 'page'))
      .use((error, req, res, next) => {
        if (res.headersSent) return next(error);
        errors.push(error.code);
        res.removeHeader('Content-Length');
        Object.assign(res, { statusCode: 500, statusMessage: '' }).end('failed');
      });
    const { send } = await serve(app);
    const { status, text } = await send(method, '/', { 'accept-encoding': 'gzip' });
    expect([status, text, errors]).toEqual([500, 'failed', [code]]);
  });
});
