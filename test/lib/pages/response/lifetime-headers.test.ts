import { cacheMiddleware } from 'cachepage';
import { doing, site } from '../../../support/http';

test.each([
  [0, { 'Set-Cookie': 'sid=1' }, 'max-age=0'],
  [0, { 'Cache-Control': 'private' }, 'private, max-age=0'],
  [0, { 'Cache-Control': 'no-store' }, 'no-store'],
  [10, { 'Set-Cookie': 'sid=1' }, undefined],
])(
  'with a browserTimeout of %i, a hit that is given %j says %s',
  async (browserTimeout, headers, expected) => {
    let added = {};
    const outer = doing((req, res) => res.set(added));
    const app = await site([outer, cacheMiddleware({ autoVary: true, browserTimeout })]);
    await app.get();
    added = headers;
    const hit = await app.get();
    expect([hit.cache, hit.headers['cache-control']]).toEqual(['hit', expected]);
  },
);

test('a streamed miss under autoVary is told its lifetime of zero', async () => {
  const app = await site(cacheMiddleware({ autoVary: true, browserTimeout: 0 }), (req, res) =>
    res.write('page', () => res.end()),
  );
  expect((await app.get()).headers['cache-control']).toBe('private, max-age=0');
});

test('a hit that verify renders is told its lifetime of zero', async () => {
  jest.spyOn(Math, 'random').mockReturnValue(0);
  const app = await site(cacheMiddleware({ verify: 0.5, browserTimeout: 0 }), (req, res) => res.send('page'));
  await app.get();
  const { cache, headers } = await app.get();
  expect([cache, headers['cache-control']]).toEqual(['fwd=request; detail=verify', 'max-age=0']);
});
