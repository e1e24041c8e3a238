import zlib from 'node:zlib';
import compression from 'compression';
import { cachePage } from 'cachepage';
import { site } from '../../../support/http';

const TEXT = 'Ready bytes. '.repeat(300);

async function filled(stack, headers = {}, body = TEXT) {
  const app = await site(stack, (req, res) => res.set(headers).send(body));
  await app.get();
  return (coding, more = {}) =>
    app.get('/', { ...(coding !== undefined && { 'accept-encoding': coding }), ...more });
}

test.each([
  ['gzip, deflate, br', 'br'],
  ['gzip', 'gzip'],
  ['br;q=0.5, gzip', 'gzip'],
  ['br;q=0, *', 'gzip'],
  ['gzip;q=0.1, identity', undefined],
  ['deflate', undefined],
  ['', undefined],
  [undefined, undefined],
])('Accept-Encoding %j gets %s', async (accepted, coding) => {
  const { text, raw, headers } = await (await filled(cachePage(60, { compress: true })))(accepted);
  expect([text, headers['content-encoding'], headers.vary]).toEqual([TEXT, coding, 'Accept-Encoding']);
  expect(Number(headers['content-length'])).toBe(raw.length);
});

test('behind compression(), a hit is sent ready made', async () => {
  const get = await filled([compression(), cachePage(60)]);
  const streams = [jest.spyOn(zlib.Gzip.prototype, 'write'), jest.spyOn(zlib.Gzip.prototype, 'end')];
  await get('br');
  streams.forEach((spy) => spy.mockClear());
  const { headers } = await get('gzip');
  expect([headers['content-encoding'], headers['transfer-encoding']]).toEqual(['gzip', undefined]);
  for (const spy of streams) expect(spy).not.toHaveBeenCalled();
});

test.each([
  ['the app does not compress', {}, {}, TEXT],
  ['compress is off', { compress: false }, {}, TEXT],
  ['it is no-transform', { compress: true }, { 'Cache-Control': 'no-transform' }, TEXT],
  ['it is an image', { compress: true }, { 'Content-Type': 'image/png' }, TEXT],
  ['it is small', { compress: true }, {}, 'small'],
])('a page gets no copies when %s', async (_, options, sent, body) => {
  const { headers, text } = await (await filled(cachePage(60, options), sent, body))('gzip');
  expect([text, headers['content-encoding'], headers.vary]).toEqual([body, undefined, undefined]);
});

test('each copy has a strong tag of its own, and any of them validates', async () => {
  const get = await filled(cachePage(60, { compress: true }), { ETag: '"v1"' });
  const tags = await Promise.all(
    ['identity', 'gzip', 'br'].map(async (coding) => (await get(coding)).headers.etag),
  );
  expect(tags).toEqual(['"v1"', '"v1--gzip"', '"v1--br"']);
  for (const tag of tags) expect((await get('gzip', { 'if-none-match': tag })).status).toBe(304);
  expect((await get('gzip', { range: 'bytes=0-4', 'if-range': '"v1--gzip"' })).status).toBe(200);
});

test('a handler that encodes without a Vary does not get gzip sent to a plain client', async () => {
  const app = await site(cachePage(60), (req, res) =>
    req.get('accept-encoding')
      ? res.set('Content-Encoding', 'gzip').send(zlib.gzipSync(TEXT))
      : res.send(TEXT),
  );
  await app.get('/', { 'accept-encoding': 'gzip' });
  expect(String((await app.get()).raw)).toBe(TEXT);
});
