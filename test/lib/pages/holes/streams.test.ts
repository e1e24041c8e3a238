import { randomBytes } from 'node:crypto';
import { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import compression from 'compression';
import { cacheMiddleware, configureCaches, hole } from 'cachepage';
import { gate, site } from '../../../support/http';

const holes = { slow: async () => 'A', quick: () => 'B' };

test('a stream may name a hole while an earlier one is being filled', async () => {
  const app = await site(cacheMiddleware({ holes }), (req, res) => {
    res.type('html').write(`${hole(res, 'slow')}|`);
    res.end(hole(res, 'quick'));
  });
  expect([(await app.get()).text, (await app.get()).text, app.renders]).toEqual(['A|B', 'A|B', 1]);
});

const write = (res, chunk) => new Promise((resolve) => res.write(chunk, resolve));

describe.each([
  ['no compression', []],
  ['compression ahead', [compression()]],
])('with %s, the callback of a write', (_, ahead) => {
  const row = randomBytes(256 * 1024);

  /** Corks the socket, which stands for a client that does not read, and writes until `interrupt` has run. */
  async function writeToSlowClient(interrupt) {
    const result = gate();
    const app = await site([...ahead, cacheMiddleware({ holes })], async (req, res) => {
      req.socket.cork();
      let isInterrupted = false;
      const written = write(res.type('csv'), row).then((error) => ({ error, isInterrupted }));
      await nextTurn();
      isInterrupted = true;
      interrupt(req.socket);
      result.open(await written);
      res.end();
    });
    await app.get('/', { 'accept-encoding': 'gzip' }).catch(() => undefined);
    return result;
  }

  test('waits until the response drains', async () => {
    const result = await writeToSlowClient((socket) => socket.uncork());
    expect(result).toEqual({ error: undefined, isInterrupted: true });
  });

  test('gets an error if the response closes', async () => {
    const { error } = await writeToSlowClient((socket) => socket.destroy());
    expect(error.code).toBe('ERR_STREAM_DESTROYED');
  });
});

test('the callback of a write whose hole fails gets an error', async () => {
  configureCaches({ default: { backend: 'locmem://', onError: () => undefined } });
  const result = gate();
  const layer = cacheMiddleware({ holes: { broken: () => Promise.reject(new Error('down')) } });
  const app = await site(layer, (req, res) => res.write(hole(res, 'broken'), result.open));
  expect((await app.get()).status).toBe(500);
  expect((await result).code).toBe('ERR_STREAM_DESTROYED');
});

test('the callback of end runs when the response has finished', async () => {
  const result = gate();
  const app = await site([compression({ threshold: 0 }), cacheMiddleware({ holes })], (req, res) => {
    let hasFinished = false;
    res.on('finish', () => (hasFinished = true));
    res.type('html').end(hole(res, 'slow'), (error) => result.open([error, hasFinished]));
  });
  await app.get('/', { 'accept-encoding': 'gzip' });
  expect(await result).toEqual([undefined, true]);
});

test('the callback of end runs on a host that finishes the response within end', async () => {
  const result = gate();
  const req = Object.assign(new IncomingMessage(new Socket()), { method: 'GET', url: '/' });
  req.headers.host = 'example.test';
  const res = new ServerResponse(req);
  res.end = () => res.emit('finish') && res;
  cacheMiddleware({ holes, keyPrefix: 'host' })(req, res, () => res.end(hole(res, 'quick'), result.open));
  expect(await result).toBeUndefined();
});

test('a hole that fails after its cache has lost its alias still ends the response', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
  configureCaches({ pages: 'locmem://' });
  const broken = async () => {
    configureCaches({});
    throw new Error('down');
  };
  const layer = cacheMiddleware({ cache: 'pages', holes: { broken } });
  const app = await site(layer, (req, res) => res.send(hole(res, 'broken')));
  expect((await app.get()).status).toBe(500);
  expect(warn).toHaveBeenCalledWith('down', 'CacheStoreWarning');
});
