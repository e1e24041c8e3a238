// The wrappers on node-mocks-http, however the handler ends its response.
const { cacheControl, cachePage, varyOnCookie } = require('cachepage');
const { createMocks } = require('node-mocks-http');

test.each(['send', 'json', 'end', 'redirect', 'render'])('the headers are merged after res.%s', (method) => {
  const { req, res } = createMocks();
  const handler = () => res.set('Vary', 'Accept')[method]('text');
  cacheControl({ maxAge: 5 })(varyOnCookie(handler))(req, res);
  expect(res.getHeaders()).toMatchObject({ 'cache-control': 'max-age=5', vary: 'Accept, Cookie' });
});

test.each(['GET', 'POST'])('cachePage runs the handler of a %s, and says why', (method) => {
  const { req, res } = createMocks({ method, url: '/' });
  cachePage(60)(() => res.send('page'))(req, res);
  expect([res._getData(), res.getHeader('cache-status')]).toEqual([
    'page',
    'cachepage; fwd=bypass; detail=unsupported',
  ]);
});
