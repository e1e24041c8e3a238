import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { IncomingMessage, ServerResponse } from 'node:http';
import { constants } from 'node:http2';
import { Socket } from 'node:net';
import { pathToFileURL } from 'node:url';
import compression from 'compression';
import {
  cacheDashboard,
  cacheMiddleware,
  conditionalGet,
  configureCaches,
  createCache,
  expirePage,
  hole,
} from 'cachepage';
import { CASES, gives, runCase } from '../../support/protocol-cases';
import { gate } from '../../support/http';
import { tempDir } from '../../support/servers';

describe.each([
  ['HTTP/1', 'memory'],
  ['HTTP/2', 'memory'],
  ['HTTP/2', 'files'],
])('on %s, in %s', (protocol, store) => {
  if (store === 'files') {
    const dir = tempDir();
    let count = 0;
    beforeEach(() =>
      configureCaches({ default: { backend: `${pathToFileURL(dir)}/${++count}`, deadline: 10 } }),
    );
    afterAll(() => rmSync(dir, { recursive: true, force: true }));
  }
  test.each(Object.keys(CASES))('%s', (name) => runCase(protocol, CASES[name]));
});

test.each(['HTTP/1', 'HTTP/2'])('on %s, an expiry counts from the start of a request', (protocol) =>
  runCase(protocol, async (serve) => {
    let version = 0;
    const load = async (req, res, next) => {
      req.version = version;
      if (req.headers['x-changes']) await expirePage('/').then(() => version++);
      next();
    };
    const app = await serve([load, cacheMiddleware()], (req, res) => res.end(`version ${req.version}`));
    // The server's first request, and then a later one.
    for (const old of [0, 1]) {
      await gives(app.get({ 'x-changes': 1 }), `version ${old}`, /miss/);
      await gives(app.get(), `version ${old + 1}`, /miss/);
      await gives(app.get(), `version ${old + 1}`, /^hit/);
    }
  }),
);

test('a background render ends though the app asks to keep the connection', () =>
  runCase('HTTP/1', async (serve) => {
    const app = await serve(cacheMiddleware({ timeout: 60, staleWhileRevalidate: 60 }), (req, res, n) =>
      res.setHeader('Connection', 'keep-alive').end(`render ${n}`),
    );
    await app.get();
    jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 61_000);
    await gives(app.get(), 'render 1', /stale-while-revalidate/);
    await gives(app.get(), 'render 2', /^hit$/);
  }));

describe('on HTTP/2', () => {
  test('a GET with a body that no header announces passes by', () =>
    runCase('HTTP/2', async (serve) => {
      const app = await serve(cacheMiddleware());
      await gives(app.send('GET', {}, 'data'), 'render 1', /detail=request-body/);
    }));

  test.each(['client', 'handler'])('half a page is not stored when the %s resets the stream', (who) =>
    runCase('HTTP/2', async (serve) => {
      let aborted;
      const app = await serve(cacheMiddleware(), (req, res, n) => {
        if (n > 1) return res.end('whole');
        aborted = new Promise((resolve) => req.on('aborted', () => resolve(res.end())));
        res.write('half', () => who === 'handler' && res.stream.close(constants.NGHTTP2_CANCEL));
      });
      const [stream, reply] = app.open('GET', '/', {});
      reply.catch(() => undefined);
      await once(stream, 'response');
      if (who === 'client') stream.close(constants.NGHTTP2_CANCEL);
      await aborted;
      await gives(app.get(), 'whole', /miss/);
    }),
  );

  test.each([
    ['scheme', { ':scheme': 'ftp' }],
    ['Host beside the authority', { Host: 'other.test' }],
    ['authority beside the Host', { Host: 'a.test', ':authority': 'other.test' }],
  ])('a client that names another %s does not fill the page of the others', (_, claims) =>
    runCase('HTTP/2', async (serve) => {
      const app = await serve(cacheMiddleware());
      await app.get({ host: 'a.test', ...claims });
      await gives(app.get({ host: 'a.test' }), 'render 2', /miss/);
    }),
  );
});

test('a runtime that has the hooks but never calls them is unsupported at once', () => {
  jest.spyOn(ServerResponse.prototype, 'writeHead').mockReturnThis();
  class OtherSocket extends Socket {}
  const req = Object.assign(new IncomingMessage(new OtherSocket()), { method: 'GET', url: '/' });
  const [res, next] = [new ServerResponse(req), jest.fn()];
  cacheMiddleware()(req, res, next);
  expect([next.mock.calls, res.getHeader('cache-status')]).toEqual([
    [[]],
    'cachepage; fwd=bypass; detail=unsupported',
  ]);
});

describe.each(['HTTP/1', 'HTTP/2'])('on %s', (protocol) => {
  const holes = { name: async () => 'Ann', broken: () => Promise.reject(new Error('down')) };
  const layer = () => cacheMiddleware({ holes, cache: createCache({ backend: 'locmem://', onError() {} }) });

  test('a page that inner middleware has compressed is filled to its end', () =>
    runCase(protocol, async (serve) => {
      const app = await serve([layer(), compression({ threshold: 0 })], (req, res) => {
        res.setHeader('Content-Type', 'text/html');
        res.end(`Hello ${hole(res, 'name')}`);
      });
      await gives(app.get({ 'accept-encoding': 'gzip' }), 'Hello Ann', /miss/);
    }));

  test('a hole that fails before the head has left gives a 500', () =>
    runCase(protocol, async (serve) => {
      const app = await serve(layer(), (req, res) => res.end(hole(res, 'broken')));
      expect(await app.get()).toMatchObject({ status: 500, text: 'Internal Server Error' });
    }));

  test('a hole that fails later gives the client an error, and not half a page', () =>
    runCase(protocol, async (serve) => {
      const app = await serve(layer(), (req, res) => res.write('half', () => res.end(hole(res, 'broken'))));
      await expect(app.get()).rejects.toMatchObject({ code: expect.stringMatching(/RESET|STREAM_ERROR/) });
    }));

  test('conditionalGet answers 412', () =>
    runCase(protocol, async (serve) => {
      const app = await serve(conditionalGet());
      const { status, headers } = await app.get({ 'if-match': '"other"' });
      expect([status, headers['cache-control']]).toEqual([412, 'no-store']);
    }));

  test('the dashboard refuses another method', () =>
    runCase(protocol, async (serve) => {
      const app = await serve(cacheDashboard({ authorize: () => true }));
      const { status, headers } = await app.send('DELETE');
      expect([status, headers.allow]).toEqual([405, 'GET, HEAD, POST']);
    }));
});

test('on HTTP/2, a stream that the client resets closes though its end waits for a hole', () =>
  runCase('HTTP/2', async (serve) => {
    const [ended, aborted, filled] = [gate(), gate(), gate()];
    const app = await serve(cacheMiddleware({ holes: { slow: () => filled } }), (req, res) => {
      res.stream.once('aborted', () => setImmediate(() => aborted.open(res.stream.destroyed)));
      res.end(hole(res, 'slow'));
      ended.open();
    });
    const [stream, reply] = app.open('GET', '/', {});
    reply.catch(() => {});
    await ended;
    stream.on('error', () => {}).close(constants.NGHTTP2_CANCEL);
    expect(await aborted).toBe(true);
    filled.open('late');
  }));
