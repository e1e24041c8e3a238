import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import compression from 'compression';
import { cacheMiddleware, configureCaches, hole } from 'cachepage';
import { gate, site } from '../../support/http';
import { describeStores } from '../../support/stores';

/** A site whose page is `old` until a write changes it. */
async function siteWith(stack, write) {
  let version = 'old';
  const app = await site(stack, (req, res) =>
    req.method === 'GET' ? res.send(version) : write(res, () => (version = 'new')),
  );
  await app.get();
  return app;
}

const sendFile = (res) => (res.sendFile(__filename), once(res, 'pipe'));
const nothing = () => undefined;

test.each([
  ['sends a file', nothing, sendFile, 'new'],
  ['pipes a stream', nothing, (res) => void new PassThrough().pipe(res), 'new'],
  ['has piped a stream that is still empty', (res) => new PassThrough().pipe(res), nothing, 'new'],
  ['has begun a compressed answer', (res) => res.type('html').write('a'), (res) => void res.end(), 'new'],
  ['refuses with a file', nothing, (res) => sendFile(res.status(403)), 'old'],
  ['gives no answer', nothing, nothing, 'old'],
])('the client of a write leaves, and the handler %s', async (_, before, after, expected) => {
  const [arrived, answered] = [gate(), gate()];
  const app = await siteWith([cacheMiddleware(), compression()], async (res, change) => {
    change();
    before(res);
    arrived.open();
    await once(res, 'close');
    answered.open(after(res));
  });
  const request = app.send('POST', '/', { 'accept-encoding': 'gzip' });
  await arrived;
  request.abort();
  await answered;
  expect((await app.get()).text).toBe(expected);
});

test.each([
  ['its own path', '/', 200, 'new'],
  ['its Location', '/form', 303, 'new'],
  ['nothing if it was refused', '/', 403, 'old'],
])('a write whose hole fails expires %s', async (_, path, status, expected) => {
  configureCaches({ default: { backend: 'locmem://', onError: nothing } });
  const holes = { cart: () => Promise.reject(new Error('down')) };
  const app = await siteWith(cacheMiddleware({ holes }), (res, change) => {
    change();
    res.status(status).location('/').send(hole(res, 'cart'));
  });
  expect((await app.send('POST', path)).status).toBe(500);
  expect((await app.get()).text).toBe(expected);
});

test.each([
  ['site.test', 'https://site.test/page', 'new'],
  ['site.test:443', 'https://SITE.test/page', 'new'],
  ['site.test:8443', 'https://site.test:8443/page', 'new'],
  ['site.test', 'https://site.test:8443/page', 'old'],
  ['site.test', 'https://other.test/page', 'old'],
  ['site.test', 'app://site.test/page', 'old'],
])('behind a TLS proxy for %s, a redirect to %s leaves the page %s', async (host, location, expected) => {
  const app = await siteWith(cacheMiddleware(), (res, change) => (change(), res.redirect(303, location)));
  await app.get('/page', { host });
  await app.send('POST', '/form', { host });
  expect((await app.get('/page', { host })).text).toBe(expected);
});

describeStores(['memcached'], (store) => {
  test.each(['end', 'write'])('a write whose handler calls res.%s(5) gets a 500', async (method) => {
    const app = await site(cacheMiddleware({ cache: store.open() }), (req, res) => res[method](5));
    expect((await app.send('POST')).status).toBe(500);
  });
});

test('a write is answered though its function fails, and its cache has been removed meanwhile', async () => {
  const errors = [];
  configureCaches({ pages: { backend: 'locmem://', onError: (error) => errors.push(error.message) } });
  const expireOnWrite = () => {
    throw new Error('no paths');
  };
  const app = await site([cacheMiddleware({ cache: 'pages', expireOnWrite })], (req, res) => {
    configureCaches({});
    res.send('done');
  });
  expect([(await app.send('POST', '/')).text, errors]).toEqual(['done', ['no paths']]);
});
