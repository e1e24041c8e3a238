import express4 from 'express4';
import { cachePage, condition, etag, lastModified } from 'cachepage';
import { serve, site } from '../support/http';

const [EARLIER, THEN] = ['Mon, 31 Dec 2029 00:00:00 GMT', 'Tue, 01 Jan 2030 00:00:00 GMT'];

describe.each([
  ['sync', (value) => () => value],
  ['async', (value) => async () => value],
])('with %s functions', (_, giving) => {
  test.each([
    ['GET', {}, 200],
    ['GET', { 'if-none-match': 'W/"v1"' }, 304],
    ['HEAD', { 'if-modified-since': THEN }, 304],
    ['GET', { 'if-none-match': '"v0"', 'if-modified-since': THEN }, 200],
    ['GET', { 'if-match': '"v0"', 'if-none-match': '"v1"' }, 412],
    ['PUT', { 'if-match': '"v0", "v1"' }, 200],
    ['PUT', { 'if-match': '"v1--gzip"' }, 200],
    ['PUT', { 'if-match': 'W/"v1"' }, 412],
    ['PUT', { 'if-match': '"v1"', 'if-unmodified-since': EARLIER }, 200],
    ['DELETE', { 'if-unmodified-since': EARLIER }, 412],
    ['PUT', { 'if-none-match': '*' }, 412],
    ['POST', { 'if-modified-since': THEN }, 200],
  ])('%s with %j gives %d', async (method, headers, status) => {
    const app = await site(
      condition({ etag: giving('v1'), lastModified: giving(new Date(Date.parse(THEN) + 500)) }),
    );
    const reply = await app.send(method, '/', headers);
    expect([reply.status, app.renders]).toEqual([status, status === 200 ? 1 : 0]);
    const announces = ['GET', 'HEAD'].includes(method) && status !== 412;
    expect([reply.headers.etag === '"v1"', reply.headers['last-modified'] === THEN]).toEqual([
      announces,
      announces,
    ]);
  });

  test('a resource that does not exist fails If-Match: *, and passes If-None-Match: *', async () => {
    const app = await site(etag(giving(undefined)));
    expect((await app.send('PUT', '/', { 'if-match': '*' })).status).toBe(412);
    expect((await app.send('PUT', '/', { 'if-none-match': '*' })).status).toBe(200);
  });

  test('a bad value reaches the error handler, on Express 4 too', async () => {
    const app = await serve(
      express4()
        .set('env', 'test')
        .use(lastModified(giving('yesterday'))(() => {})),
    );
    expect((await app.get()).text).toContain('lastModified() must be a valid Date');
  });
});

test.each([
  [7, '"7"'],
  ['W/"a"', 'W/"a"'],
  ['a "b"\r\né', '"a%20%22b%22%0d%0a%c3%a9"'],
])('the version %j is sent as %s', async (version, sent) => {
  expect((await (await site(etag(() => version))).get()).headers.etag).toBe(sent);
});

test("a hit behind condition has its own body's tag, and not the newer one", async () => {
  let version = 1;
  const app = await site([etag(() => version), cachePage(60)]);
  await app.get();
  version = 2;
  expect(await app.get()).toMatchObject({ text: 'render 1', headers: { etag: '"1"' } });
});
