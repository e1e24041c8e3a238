// Expiry through real Varnish, which runs the VCL that the package ships.
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import http from 'node:http';
import express from 'express';
import {
  addCacheTags,
  cache,
  cacheFragment,
  cacheMiddleware,
  cachePage,
  caches,
  configureCaches,
  expirePage,
  expirePrefix,
  expireTags,
} from 'cachepage';
import { standIn, startVarnish } from '../../support/cdn';
import { quickCli } from '../../support/cli';
import { gate, send, serve, sleep, until } from '../../support/http';
import { tempDir } from '../../support/servers';
import { describeWith } from '../../support/stores';

const ESI = `sub vcl_backend_response {
  if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
    set beresp.do_esi = true;
  }
}
`;

describeWith(['varnishd'], 'behind Varnish', () => {
  let app, varnish, version, reached;
  let tests = 0;
  const origin = http.createServer((req, res) => (reached++, app(req, res)));
  // Each test has a host of its own, and so starts with no page at the edge.
  const get = (path, headers = {}) => send(varnish.port, 'GET', path, { host: `site${tests}`, ...headers });
  const texts = (...paths) => Promise.all(paths.map(async (path) => (await get(path)).text));
  const page = (req, res) => res.send(version);
  const use = (options, handler = page) =>
    app.use(cacheMiddleware({ browserTimeout: 0, ...options }), handler);

  beforeAll(async () => {
    await once(origin.listen(0, '127.0.0.1'), 'listening');
    varnish = await startVarnish(origin.address().port, ESI);
  });
  beforeEach(() => {
    [app, version, reached] = [express(), 'old', 0];
    configureCaches({ default: { backend: 'memory://', keyPrefix: `test${++tests}`, cdn: varnish.url } });
  });
  afterAll(async () => {
    origin.close().closeAllConnections();
    await varnish?.stop();
  });

  test.each([
    ['a path, with any query', () => expirePage('/blog/1'), 'new new old old old'],
    ['a prefix', () => expirePrefix('/blog'), 'new new new old old'],
    ["a fragment's tag", () => expireTags('menu'), 'old old old old new'],
    ['everything', () => cache.clear(), 'new new new new new'],
  ])('expires %s, and spares the rest', async (_, expire, expected) => {
    use({}, async (req, res) =>
      res.send(
        req.path === '/menu'
          ? await cacheFragment('menu', { timeout: 60, tags: ['menu'] }, () => version)
          : version,
      ),
    );
    const paths = ['/blog/1', '/blog/1?page=2', '/blog/2', '/blogroll', '/menu'];
    // The first tagged value of a process tags every render under way.
    await texts(...paths.slice(0, -1));
    await texts(...paths);
    version = 'new';
    expect([await texts(...paths), reached]).toEqual([paths.map(() => 'old'), 5]);
    await expire();
    expect((await texts(...paths)).join(' ')).toBe(expected);
    expect(reached).toBe(5 + expected.match(/new/g).length);
  });

  test('odd tags purge their own pages and no others', async () => {
    const tags = ['.*', '" || obj.status != 0', 'a b', 'a,b', 'a\r\nX-Evil: 1', 'A', 'é\ud800', 'a'];
    use({ tags: (req) => [tags[req.path.slice(1)]] });
    const paths = tags.map((_, index) => `/${index}`);
    await texts(...paths);
    for (const [index, tag] of tags.entries()) {
      reached = 0;
      await expireTags(tag);
      // The pages of earlier tags may get their second purge at any moment.
      await texts(...paths.slice(index));
      expect([tag, reached]).toEqual([tag, 1]);
    }
  });

  test('two caches with different prefixes spare each other', async () => {
    const config = (keyPrefix) => ({ backend: 'memory://', keyPrefix, cdn: varnish.url });
    configureCaches({ default: config('shop'), blog: config('blog') });
    app.get('/shop', cachePage(60, { tags: ['t'] }), page);
    app.get('/blog', cachePage(60, { tags: ['t'], cache: 'blog' }), page);
    await texts('/shop', '/blog');
    await expireTags('t', { cache: 'blog' });
    await caches.get('blog').clear();
    await get('/shop');
    expect(reached).toBe(2);
    await get('/blog');
    expect(reached).toBe(3);
    await caches.get('blog').close();
  });

  test('a tag that is added after the head has left, or is one of too many, still purges', async () => {
    app.get('/many', cachePage(60, { tags: Array.from({ length: 900 }, (_, n) => `tag${n}`) }), page);
    use({}, (req, res) => {
      res.write(version);
      addCacheTags(res, 'tag899');
      res.end();
    });
    for (let round = 0; round < 3; round++) await texts('/stream', '/many');
    expect(reached).toBe(3);
    version = 'new';
    await expireTags('tag899');
    expect(await texts('/stream', '/many')).toEqual(['new', 'new']);
  });

  test('a render that an expiry overtakes is not kept at the edge', async () => {
    const finish = gate();
    use({}, async (req, res) => res.send((await Promise.all([version, finish]))[0]));
    const slow = get('/');
    await until(() => reached === 1);
    version = 'new';
    await expirePage('/');
    finish.open();
    expect([(await slow).text, (await get('/')).text]).toEqual(['old', 'new']);
  });

  test('a response that lands after the purge is removed by the second one', async () => {
    const arrive = gate();
    app.use((req, res, next) => {
      // The response is complete, but is held up on its way.
      const { socket } = req;
      const { write } = socket;
      socket.write = (...args) => (void arrive.then(() => write.apply(socket, args)), true);
      void arrive.then(() => delete socket.write);
      next();
    });
    const sent = gate();
    use({}, (req, res) => sent.open(res.send(version)));
    const slow = get('/');
    await sent;
    version = 'new';
    await expirePage('/');
    arrive.open();
    expect([(await slow).text, (await get('/')).text]).toEqual(['old', 'old']);
    await until(async () => (await sleep(100), (await get('/')).text === 'new'));
  });

  test('a page that is chosen by `key` is never shared, and no client sees a label', async () => {
    app.get('/keyed', cachePage(60, { key: (req) => req.get('x-tenant') }), (req, res) =>
      res.send(req.get('x-tenant')),
    );
    use({});
    await get('/keyed', { 'x-tenant': 'a' });
    expect((await get('/keyed', { 'x-tenant': 'b' })).text).toBe('b');
    expect(Object.keys((await get('/')).headers).join()).not.toMatch(/cachepage/);
  });

  test('the next cache is told nothing in Surrogate-Control, unless it is a Fastly that is purged too', async () => {
    use({});
    const told = async (path, headers) => (await get(path, headers)).headers['surrogate-control'];
    expect([await told('/'), await told('/own', { cookie: 'sid=1' })]).toEqual([undefined, undefined]);
    configureCaches({
      default: { backend: 'memory://', cdn: [varnish.url, (await standIn('fastly')).url()] },
    });
    expect(await told('/both')).toBe('max-age=600');
    expect(await told('/own', { cookie: 'sid=1' })).toMatch(/^no-store/);
  });

  test('a page that asks for ESI is assembled, and is kept only if it is shared', async () => {
    app.get('/part', (req, res) => res.set('Cache-Control', 'max-age=60').send('part'));
    use({}, (req, res) =>
      res.set('Surrogate-Control', 'content="ESI/1.0"').send('<p><esi:include src="/part"/></p>'),
    );
    const replies = [await get('/'), await get('/')];
    expect(reached).toBe(2);
    replies.push(await get('/', { cookie: 'sid=1' }));
    expect(replies.map(({ text, headers }) => [text, headers['surrogate-control']])).toEqual([
      ['<p>part</p>', 'content="ESI/1.0"'],
      ['<p>part</p>', 'content="ESI/1.0"'],
      ['<p>part</p>', 'no-store, max-age=0, content="ESI/1.0"'],
    ]);
  });

  test('the lifetime at the edge counts the age that the page already has', async () => {
    use({}, (req, res) => res.set({ 'Cache-Control': 'max-age=100', Age: req.query.age }).send(version));
    await texts('/?age=99', '/?age=0');
    await until(
      async () => (await sleep(100), await texts('/?age=99', '/?age=0'), reached > 2),
      'a refetch',
      5000,
    );
    expect(reached).toBe(3);
  });

  test.each([
    [{ 'cachepage-purge': '0123456789abcdef', 'x-forwarded-for': '192.0.2.1' }, 403],
    [{ 'cachepage-purge': '.' }, 400],
    [{ 'cachepage-purge': '0123456789abcdef|' }, 400],
  ])('the VCL refuses a purge with %j', async (headers, status) => {
    expect((await send(varnish.port, 'PURGE', '/', headers)).status).toBe(status);
  });

  test('the command line checks it', async () => {
    const dir = tempDir();
    const result = await quickCli(['--cdn', varnish.url, 'check', '--cache', `file://${dir}`]);
    rmSync(dir, { recursive: true });
    expect(result).toMatchObject({ code: 0, stdout: expect.stringMatching(/\nok +varnish:.*unused label/) });
  });
});

test('a 200 from a server without the VCL is no purge', async () => {
  const { port } = await serve((req, res) => res.end());
  configureCaches({ default: { backend: 'memory://', cdn: `varnish://127.0.0.1:${port}`, onError() {} } });
  await expect(expirePage('/')).rejects.toThrow('includes cachepage/varnish.vcl');
  await cache.close();
});
