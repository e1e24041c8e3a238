// A page with holes says what the same app would say with no cache.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import compression from 'compression';
import fc from 'fast-check';
import { minify } from 'html-minifier-terser';
import { parseFragment } from 'parse5';
import { cacheFragment, cacheMiddleware, conditionalGet, hole } from 'cachepage';
import { doing, site, sleep, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';

const local = doing((req, res) => (res.locals.value = req.headers['x-value']));
const holes = { value: (req, res) => res.locals.value };
const as = (value) => ({ 'x-value': value });
const TOKENS = ['kX9+a/b=0123456789abc=', 'Zq7+/+/&9876543210xyz'];
const inPieces = (text, res) => Readable.from([...text]).pipe(res.type('html'));

describe('a local that is no token', () => {
  const guard = (refused) => (req, res) =>
    res.locals.value === refused ? res.sendStatus(403) : res.send(res.locals.value.toUpperCase());

  describe.each([true, false, { ignore: ['locals:value'] }])('with autoVary: %j', (autoVary) => {
    test.each(['guest', 'pendingEmailVerification', 'ROLE_READ_ONLY_VISITOR', 'visitor1984@example.test'])(
      'opens no guard, and reaches no other visitor: %s',
      async (refused) => {
        const app = await site([local, cacheMiddleware({ autoVary, holes })], guard(refused));
        const answers = [];
        for (const value of [refused, 'admin', 'admin', refused, 'editor'])
          answers.push((await app.get('/', as(value))).text);
        expect(answers).toEqual(['Forbidden', 'ADMIN', 'ADMIN', 'Forbidden', 'EDITOR']);
      },
    );
  });

  test('is an input like any other', async () => {
    const app = await site([local, cacheMiddleware({ autoVary: true, holes })], guard('guest'));
    await app.get('/', as('admin'));
    expect(await app.get('/', as('admin'))).toMatchObject({ cache: 'hit', text: 'ADMIN' });
  });
});

describe('a token in a URL', () => {
  const link = (token) => {
    const once = `/out?${new URLSearchParams({ token })}`;
    return `${once} /in?next=${encodeURIComponent(once)} ${encodeURIComponent(token)}`;
  };

  test.each([
    ['in one piece', (res) => res.send(link(res.locals.value))],
    ['in a stream', (res) => inPieces(link(res.locals.value), res)],
    ['in a fragment', async (res) => res.send(await cacheFragment('link', () => link(res.locals.value)))],
    ['from a fragment', async (res) => res.send(link(await cacheFragment('token', () => res.locals.value)))],
  ])('is encoded as often as the app has encoded it, %s', async (_, send) => {
    const app = await site([local, cacheMiddleware({ holes })], (req, res) => send(res));
    for (const path of ['/a', '/b'])
      for (const token of TOKENS) expect((await app.get(path, as(token))).text).toBe(link(token));
    expect(app.renders).toBe(2);
  });

  test('is encoded in a redirect, a cookie and the session', async () => {
    const session = {};
    const layers = [local, doing((req) => (req.session = session)), cacheMiddleware({ holes })];
    const app = await site(layers, (req, res) => {
      req.session.next = `/?t=${encodeURIComponent(res.locals.value)}`;
      res.cookie('t', res.locals.value).location(req.session.next).status(302).write('Found');
      res.end();
    });
    const { headers } = await app.get('/', as(TOKENS[0]));
    const encoded = encodeURIComponent(TOKENS[0]);
    expect([headers.location, headers['set-cookie'][0], session.next]).toEqual([
      `/?t=${encoded}`,
      `t=${encoded}; Path=/`,
      `/?t=${encoded}`,
    ]);
  });

  test('stays whole under an escaper that spares only letters and digits', async () => {
    const app = await site([local, cacheMiddleware({ holes })], (req, res) =>
      res.send(res.locals.value.replace(/\W/g, (sign) => `&#${sign.charCodeAt(0)};`)),
    );
    expect((await app.get('/', as(TOKENS[0]))).text).toBe(TOKENS[0]);
  });
});

describe('where a minifier has dropped the quotes', () => {
  const noTags = (text) =>
    `<!-- <a b=' --><title>a<b c=${text}</title><script>if(a<b)c="'"</script>1 < 2, a=${text}`;
  const tags = (text) =>
    `<input value="${text}" name="q"><a title="it's" href="/u/${text}/x">${text}</a><img alt="${text}${text}">`;
  const treeOf = ({ nodeName, attrs, value, childNodes }) => [
    nodeName,
    attrs,
    value,
    childNodes?.map(treeOf),
  ];
  const texts = { text: (req) => JSON.parse(decodeURIComponent(req.headers['x-value'])) };
  const escaped = (text) => text.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);

  test.each([
    ['in one piece', [], (text, res) => res.send(text)],
    ['in a stream', [], inPieces],
    ['behind compression', [compression({ threshold: 0 })], (text, res) => res.send(text)],
  ])('the text stays text, %s', async (_, behind, send) => {
    const app = await site([cacheMiddleware({ holes: texts }), ...behind], async (req, res) => {
      const marker = hole(res, 'text');
      send(noTags(marker) + (await minify(tags(marker), { removeAttributeQuotes: true })), res);
    });
    let paths = 0;
    const check = async (text) => {
      const headers = { 'x-value': encodeURIComponent(JSON.stringify(text)), 'accept-encoding': 'gzip' };
      const path = `/${paths++}`;
      const miss = await app.get(path, headers);
      const hit = await until(async () => {
        const reply = await app.get(path, headers);
        return reply.cache.startsWith('hit') && reply;
      });
      for (const reply of [miss, hit])
        expect(treeOf(parseFragment(reply.text))).toEqual(
          treeOf(parseFragment(noTags(escaped(text)) + tags(escaped(text)))),
        );
    };
    await fc.assert(fc.asyncProperty(fc.string(), check), {
      seed: 1,
      endOnFailure: true,
      numRuns: inMatrix(10, 4),
      examples: [['x onfocus=go()'], [''], ['a\nb']],
    });
  });

  test('JSON that only looks like a tag gets none', async () => {
    const app = await site([local, cacheMiddleware({ holes })], (req, res) =>
      res.json(`<a b=${hole(res, 'value')}>`),
    );
    for (const value of ['x', 'y']) expect((await app.get('/', as(value))).text).toBe(`"<a b=${value}>"`);
  });
});

test.each(['GET', 'POST'])(
  'a hole runs in the context of its own %s, whoever ends the response',
  async (method) => {
    const visitor = new AsyncLocalStorage();
    const waiting = [];
    const contextual = {
      now: () => visitor.getStore(),
      later: async () => (await sleep(1), visitor.getStore()),
    };
    const login = (req, res, next) => visitor.run(req.headers['x-value'], next);
    const app = await site([login, cacheMiddleware({ holes: contextual })], (req, res) => {
      if (waiting.push(res) < 2) return;
      for (const each of waiting) each.send(`${hole(each, 'now')} ${hole(each, 'later')}`);
    });
    const replies = await Promise.all(['ann', 'bob'].map((who) => app.send(method, `/${who}`, as(who))));
    expect(replies.map(({ text }) => text)).toEqual(['ann ann', 'bob bob']);
  },
);

describe('a conditional request', () => {
  const date = 'Tue, 01 Jan 2019 00:00:00 GMT';
  const visitors = [
    ['a miss', {}],
    ['a bypass', { cookie: 'sid=1' }],
  ];

  describe.each(visitors)('on %s', (_, cookie) => {
    test.each([
      ['send', [], (res) => res.send(hole(res, 'value'))],
      [
        'a stream',
        [],
        async (res) => (res.type('html').write(''), await sleep(1), res.end(hole(res, 'value'))),
      ],
      ['conditionalGet', [conditionalGet()], (res) => res.end(hole(res, 'value'))],
    ])('gets the page if that has holes, with %s', async (_, ahead, send) => {
      const app = await site([...ahead, local, cacheMiddleware({ holes })], (req, res) =>
        send(res.set({ 'Last-Modified': date, ETag: '"v1"' })),
      );
      for (const [name, value] of Object.entries({ 'if-modified-since': date, 'if-none-match': '"v1"' })) {
        const reply = await app.get(`/${name}`, { ...as('Saved'), ...cookie, [name]: value });
        expect(reply).toMatchObject({ status: 200, text: 'Saved' });
      }
    });

    test('still gets a 304 if the page prints none of its markers', async () => {
      const app = await site([local, cacheMiddleware({ holes })], (req, res) =>
        res.send(Object.values(res.locals).length > 0 ? 'page' : ''),
      );
      const headers = { ...as(TOKENS[0]), ...cookie };
      const { etag } = (await app.get('/a', headers)).headers;
      expect((await app.get('/b', { ...headers, 'if-none-match': etag })).status).toBe(304);
    });
  });
});

test.each(['end', 'write'])('res.%s(5) is a 500', async (method) => {
  const app = await site(cacheMiddleware({ holes }), (req, res) => res[method](5));
  expect([(await app.get()).status, (await app.send('POST')).status]).toEqual([500, 500]);
});
