import { IncomingMessage, ServerResponse } from 'node:http';
import {
  addNeverCacheHeaders,
  getMaxAge,
  patchCacheControl,
  patchResponseHeaders,
  patchVaryHeaders,
} from 'cachepage';
import { stopClock } from '../../support/http';

function response(headers = {}) {
  const res = new ServerResponse(new IncomingMessage(null));
  for (const [name, value] of Object.entries(headers)) if (value) res.setHeader(name, value);
  return res;
}

test.each([
  [
    '',
    { maxAge: '1m', sMaxage: 5, staleWhileRevalidate: 2.9 },
    'max-age=60, s-maxage=5, stale-while-revalidate=2',
  ],
  ['', { max_age: 1, 'no-transform': true }, 'max-age=1, no-transform'],
  ['max-age=10', { maxAge: 60 }, 'max-age=10'],
  ['MAX-AGE=60', { 'max-age': 10 }, 'max-age=10'],
  ['private, x="a, b"', { public: true }, 'x="a, b", public'],
  ['public', { private: true }, 'private'],
  ['no-store', { noStore: false }, undefined],
  ['', { noCache: 'X-A', note: 'say "a", no-store' }, 'no-cache="X-A", note="say \\"a\\", no-store"'],
])('patchCacheControl on %j with %j gives %j', (before, directives, after) => {
  const res = response({ 'Cache-Control': before });
  patchCacheControl(res, directives);
  expect(res.getHeader('cache-control')).toBe(after);
});

test.each([
  [{ maxAge: 'soon' }, /maxAge must be seconds/],
  [{ 'a b': true }, /name must be an HTTP token/],
  [{ note: 'a\r\nb' }, /note must be/],
  [{ public: true, private: true }, /both public and private/],
  ['max-age=1', /directives must be an object/],
])('patchCacheControl refuses %j', (directives, message) => {
  expect(() => patchCacheControl(response(), directives)).toThrow(message);
});

test.each([
  ['', ['Accept'], 'Accept'],
  ['Cookie', ['cookie', 'Accept'], 'Cookie, Accept'],
  ['Cookie', 'A, B', 'Cookie, A, B'],
  ['Cookie', ['*'], '*'],
  ['*', ['Cookie'], '*'],
])('patchVaryHeaders on %j with %j gives %j', (before, names, after) => {
  const res = response({ Vary: before });
  patchVaryHeaders(res, names);
  expect(res.getHeader('vary')).toBe(after);
});

test('patchResponseHeaders sets max-age and Expires, and keeps what is stricter', () => {
  stopClock(0);
  const [bare, strict] = [response(), response({ 'Cache-Control': 'max-age=5' })];
  for (const res of [bare, strict]) patchResponseHeaders(res, '1m');
  expect([getMaxAge(bare), bare.getHeader('expires')]).toEqual([60, 'Thu, 01 Jan 1970 00:01:00 GMT']);
  expect([getMaxAge(strict), strict.getHeader('expires')]).toEqual([5, 'Thu, 01 Jan 1970 00:00:05 GMT']);
  expect([getMaxAge(response()), getMaxAge(response({ 'Cache-Control': 'max-age=x' }))]).toEqual([
    undefined,
    undefined,
  ]);
});

test('addNeverCacheHeaders overrules a lifetime', () => {
  stopClock(0);
  const res = response({ 'Cache-Control': 'public, max-age=9, s-maxage=9', Expires: 'later' });
  addNeverCacheHeaders(res);
  expect({ ...res.getHeaders() }).toEqual({
    'cache-control': 'max-age=0, no-cache, no-store, must-revalidate, private',
    expires: 'Thu, 01 Jan 1970 00:00:00 GMT',
  });
});
