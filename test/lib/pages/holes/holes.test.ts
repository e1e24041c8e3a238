import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import express from 'express';
import fc from 'fast-check';
import helmet from 'helmet';
import {
  cache,
  cacheFragment,
  cacheMiddleware,
  cachePage,
  configureCaches,
  fetchFromCache,
  hole,
  updateCache,
} from 'cachepage';
import { compressParts, GzipWriter } from '../../../../lib/pages/holes/template';
import { doing, gate, serve, site, sleep, stopClock, times, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';

const name = (req) => req.headers['x-name'];
const holes = {
  name,
  later: async (req, res, greeting) => (await sleep(2), `${greeting} ${name(req)}`),
  bold: { html: (req) => `<b>${name(req)}</b>` },
};
const PADDING = 'fixed text '.repeat(300);
const page = (res) => `${hole(res, 'name')}|${PADDING}|${hole(res, 'later', 'Hi')}|${hole(res, 'bold')}`;
const filled = (who) => `${who}|${PADDING}|Hi ${who}|<b>${who}</b>`;
const hitOf = (get) => until(async () => ((reply) => reply.cache.startsWith('hit') && reply)(await get()));

describe.each([
  ['no compression', (layer) => [layer], undefined],
  ['compression ahead', (layer) => [compression(), layer], 'gzip'],
  ['compression behind', (layer) => [layer, compression()], 'gzip'],
])('with %s', (_, stack, coding) => {
  test.each([
    ['in one piece', (res) => res.send(page(res))],
    ['after writeHead', (res) => res.writeHead(200, { 'Content-Type': 'text/html' }).end(page(res))],
    ['in 7-byte pieces', (res) => Readable.from(page(res).match(/.{1,7}/g)).pipe(res.type('html'))],
    [
      'with a hole that is named late',
      async (res) => (res.type('html').write(''), await sleep(5), res.end(page(res))),
    ],
  ])('each visitor gets their own holes, %s', async (_, send) => {
    const app = await site(stack(cacheMiddleware({ holes })), (req, res) => send(res));
    const get = (who, more = {}) => app.get('/', { 'x-name': who, 'accept-encoding': 'gzip, br', ...more });
    const replies = [
      await get('ann'),
      await hitOf(() => get('bob')),
      await get('cy', { 'if-none-match': '*', range: 'bytes=0-1' }),
    ];
    expect(replies.map(({ text }) => text)).toEqual(['ann', 'bob', 'cy'].map(filled));
    for (const { headers } of replies) {
      expect([headers['cache-control'], headers.etag, headers['last-modified'], headers.expires]).toEqual([
        'private, no-cache',
        undefined,
        undefined,
        undefined,
      ]);
    }
    expect(replies[1].headers['content-encoding']).toBe(coding);
    expect(await get('di', { 'accept-encoding': 'identity' })).toMatchObject({
      cache: 'hit',
      raw: Buffer.from(filled('di')),
    });
    expect(app.renders).toBe(1);
  });

  test('a 404, a POST and a HEAD have theirs filled too', async () => {
    const app = await site(stack(cacheMiddleware({ holes })), (req, res) =>
      res.status(req.method === 'GET' ? 404 : 200).send(page(res)),
    );
    const headers = { 'x-name': 'ann', 'accept-encoding': 'gzip' };
    for (const method of ['GET', 'POST'])
      expect((await app.send(method, '/', headers)).text).toBe(filled('ann'));
    expect((await app.send('HEAD', '/', headers)).headers['content-length']).toBeUndefined();
  });
});

test.each([
  ['html', (res) => res.send(`<p title="${hole(res, 'text')}">`), '<p title="&lt;&amp;&quot;&#39;\\&gt;">'],
  ['json', (res) => res.json({ text: hole(res, 'text') }), JSON.stringify({ text: '<&"\'\\>' })],
  ['plain text', (res) => res.type('text').send(encodeURIComponent(hole(res, 'text'))), '<&"\'\\>'],
])('text is escaped for %s', async (_, send, expected) => {
  const app = await site(cacheMiddleware({ holes: { text: () => '<&"\'\\>' } }), (req, res) => send(res));
  expect([(await app.get()).text, (await app.get()).text, app.renders]).toEqual([expected, expected, 1]);
});

test('a hole runs once for each set of arguments, and may set a cookie', async () => {
  const calls = [];
  const count = (req, res, item) => (calls.push(item), res.cookie('seen', '1'), item.id);
  const app = await site(cacheMiddleware({ holes: { count } }), (req, res) =>
    res.send([1, 2, 1].map((id) => hole(res, 'count', { id })).join()),
  );
  await app.get();
  const hit = await app.get();
  expect([hit.cache, hit.text, calls.length, hit.headers['set-cookie'][0]]).toEqual([
    'hit',
    '1,2,1',
    4,
    'seen=1; Path=/',
  ]);
});

test('a stream still streams', async () => {
  const more = gate();
  const app = await site(
    cacheMiddleware({ holes }),
    async (req, res) => (res.write(`${hole(res, 'later', 'Hi')}!`), await more, res.end()),
  );
  const reader = (await fetch(app.url, { headers: { 'x-name': 'ann' } })).body.getReader();
  expect(Buffer.from((await reader.read()).value).toString()).toBe('Hi ann!');
  more.open();
  expect((await reader.read()).done).toBe(true);
});

test('a large stream behind a slow hole arrives whole', async () => {
  const chunk = 'x'.repeat(65_536);
  const app = await site([compression(), cacheMiddleware({ holes })], (req, res) =>
    Readable.from([hole(res, 'later', 'Hi'), ...Array(40).fill(chunk)]).pipe(res.type('html')),
  );
  expect((await app.get('/', { 'x-name': 'a', 'accept-encoding': 'gzip' })).bytes).toHaveLength(
    4 + 40 * chunk.length,
  );
});

test.each([
  ['throws', () => JSON.parse('{')],
  ['rejects', () => Promise.reject(new Error('down'))],
])('a hole that %s fails that request alone', async (_, fail) => {
  const onError = jest.fn();
  configureCaches({ default: { backend: 'locmem://', onError } });
  const app = await site(cacheMiddleware({ holes: { name: (req) => name(req) ?? fail() } }), (req, res) =>
    res.send(hole(res, 'name')),
  );
  const statuses = [];
  for (const headers of [{}, { 'x-name': 'a' }, {}, { 'x-name': 'b' }])
    statuses.push((await app.get('/', headers)).status);
  expect([statuses, app.renders, onError.mock.calls.length]).toEqual([[500, 200, 500, 200], 2, 1]);
});

test('an answer that waits for a hole is not lost when its handler then throws', async () => {
  const app = await site(
    cacheMiddleware({ holes }),
    (req, res) => (res.send(page(res)), Promise.reject(new Error('late'))),
  );
  expect(await app.get('/', { 'x-name': 'ann' })).toMatchObject({ status: 200, text: filled('ann') });
});

test('a marker in a header is filled, and that response is not stored', async () => {
  const app = await site(cacheMiddleware({ holes: { text: () => 'é\r\nX: 1' } }), (req, res) =>
    res.set('X-To', hole(res, 'text')).send('page'),
  );
  expect(await app.get()).toMatchObject({
    cache: 'fwd=uri-miss; detail=hole-in-header',
    headers: { 'x-to': '%C3%A9%0D%0AX: 1' },
  });
});

test("users' text cannot forge a hole", async () => {
  let marker;
  const app = await site(cacheMiddleware({ holes }), (req, res) =>
    res.send(marker ?? (marker = hole(res, 'name'))),
  );
  await app.get('/first', { 'x-name': 'ann' });
  await app.get('/comment', { 'x-name': 'ann' });
  expect(await app.get('/comment', { 'x-name': 'bob' })).toMatchObject({ cache: 'hit', text: marker });
});

describe('a hole that is named like a local', () => {
  const token = doing((req, res) => (res.locals.token = req.headers['x-token']));
  const layer = (more = {}) => cacheMiddleware({ holes: { token: (req, res) => res.locals.token }, ...more });
  const show = (req, res) => res.send(res.locals.token ? `token ${res.locals.token}` : 'none');
  const [a, b] = ['a', 'b'].map((letter) => ({ 'x-token': letter.repeat(20) }));

  test('stands in for it, but never for an empty one', async () => {
    const app = await site([token, layer({ autoVary: true })], show);
    await app.get('/', a);
    expect(await app.get('/', b)).toMatchObject({ cache: 'hit', text: `token ${b['x-token']}` });
    expect((await app.get('/', { 'x-token': '' })).text).toBe('none');
  });

  test('does not on a POST, whose fragment is then not kept', async () => {
    const app = await site([token, layer()], async (req, res) =>
      res.send(
        await cacheFragment(
          'form',
          () => `${res.locals.token === req.headers['x-token']} ${res.locals.token}`,
        ),
      ),
    );
    expect((await app.send('POST', '/', a)).text).toBe(`true ${a['x-token']}`);
    expect((await app.get('/', b)).text).toBe(`false ${b['x-token']}`);
  });

  test('keeps a body with the real value out of the store', async () => {
    const app = await site([token, layer()], (req, res) => res.send(req.headers['x-token']));
    expect((await app.get('/', a)).cache).toBe('fwd=uri-miss; detail=token-in-body');
  });
});

describe('a nonce', () => {
  const nonces = [
    doing((req, res) => (req.nonce = res.locals.cspNonce = randomBytes(16).toString('base64'))),
    helmet({
      contentSecurityPolicy: { directives: { scriptSrc: [(req, res) => `'nonce-${res.locals.cspNonce}'`] } },
    }),
  ];
  const script = (req, res) =>
    res.send(`<script nonce="${res.locals.cspNonce}"></script><i nonce="planted">`);

  test('is a hole under autoVary, and no other attribute gets it', async () => {
    const app = await site([...nonces, cacheMiddleware({ autoVary: true })], script);
    for (const cache of ['fwd=uri-miss', 'hit']) {
      const reply = await app.get();
      const [, nonce] = /'nonce-(.*?)'/.exec(reply.headers['content-security-policy']);
      expect(reply).toMatchObject({ cache, text: `<script nonce="${nonce}"></script><i nonce="planted">` });
    }
  });

  test('stops the storing without autoVary, or if the body holds the real one', async () => {
    const plain = await site([...nonces, cacheMiddleware({ holes })], script);
    expect((await plain.get()).cache).toBe('fwd=uri-miss; detail=csp-nonce');
    const layers = [
      ...nonces,
      cacheMiddleware({ autoVary: { ignore: ['req:nonce'] } }),
      compression({ threshold: 0 }),
    ];
    const real = await site(layers, (req, res) => res.send(encodeURIComponent(req.nonce)));
    await times(2, () => real.get('/', { 'accept-encoding': 'gzip' }));
    expect(real.renders).toBe(2);
  });
});

test('what a hole reads or changes is no input, in a stream too', async () => {
  const session = doing((req) => (req.session = { flash: [`for ${name(req)}`] }));
  const flash = async (req) => (await sleep(1), req.session.flash.pop());
  const app = await site(
    [session, cacheMiddleware({ autoVary: true, holes: { flash } })],
    async (req, res) => {
      res.write(hole(res, 'flash'));
      await sleep(20);
      res.end('.');
    },
  );
  await app.get('/', { 'x-name': 'ann' });
  expect(await app.get('/', { 'x-name': 'bob', cookie: 'sid=1' })).toMatchObject({
    cache: 'hit',
    text: 'for bob.',
  });
});

test('a cached fragment keeps its holes, for pages that are cached and those that are not', async () => {
  let renders = 0;
  const app = await site(cacheMiddleware({ holes }), async (req, res) =>
    res.send(
      await cacheFragment('outer', () =>
        cacheFragment('inner', async () => (renders++, await sleep(10), `é€ ${hole(res, 'later', 'Hi')}`)),
      ),
    ),
  );
  const replies = await times(4, (index) =>
    app.send(index ? 'GET' : 'POST', `/${index}`, { 'x-name': index }),
  );
  replies.push(await app.get('/later', { 'x-name': 4 }), await app.get('/later', { 'x-name': 5 }));
  expect([replies.map(({ text }) => text), renders]).toEqual([
    [0, 1, 2, 3, 4, 5].map((who) => `é€ Hi ${who}`),
    1,
  ]);
});

test('a stale page that stands in for an error has its holes filled', async () => {
  const advance = stopClock();
  const app = await site(cachePage(10, { holes, staleIfError: 60 }), (req, res, n) =>
    n === 1 ? res.send(page(res)) : res.sendStatus(503),
  );
  await app.get('/', { 'x-name': 'ann' });
  advance(11);
  expect(await app.get('/', { 'x-name': 'bob' })).toMatchObject({ status: 200, text: filled('bob') });
});

test('the holes of the site reach an error page and an inner cachePage', async () => {
  const app = express().use(
    updateCache({ holes }),
    compression(),
    (req, res, next) => next(req.query.error),
    fetchFromCache(),
  );
  app.get('/', cachePage(60), (req, res) => res.send(page(res)));
  app.use((error, req, res, next) =>
    error ? res.status(403).send(res.locals.hole('name') + PADDING) : next(),
  );
  const { get } = await serve(app);
  const as = (who, path = '/') => get(path, { 'x-name': who, 'accept-encoding': 'gzip' });
  expect((await as('ann', '/?error=1')).text).toBe(`ann${PADDING}`);
  expect([(await as('ann')).text, (await hitOf(() => as('bob'))).text]).toEqual([
    filled('ann'),
    filled('bob'),
  ]);
});

test('a page with too many holes is rendered, with a reason', async () => {
  const app = await site(cacheMiddleware({ holes }), (req, res) => res.send(hole(res, 'name').repeat(2001)));
  expect(await app.get('/', { 'x-name': 'a' })).toMatchObject({
    text: 'a'.repeat(2001),
    cache: 'fwd=uri-miss; detail=too-many-holes',
  });
});

test.each([
  [(res) => hole(res, 'nmae'), 'unknown hole "nmae"; the holes option has: name, later, bold'],
  [(res) => hole(res, 'name', new Date()), 'must be plain data'],
  [(res) => hole(res, 'later', hole(res, 'name')), "holds another hole's marker"],
  [(res) => cache.set('k', { html: hole(res, 'name') }), 'only a string or a fragment can keep'],
  [() => hole('name'), 'its first argument must be the response'],
])('misuse gets a clear error: %s', async (misuse, message) => {
  const app = await site(cacheMiddleware({ holes }), (req, res) =>
    Promise.resolve(res)
      .then(misuse)
      .catch((error) => res.send(error.message)),
  );
  expect((await app.get()).text).toContain(message);
});

test('any spliced gzip stream decodes to the plain page', async () => {
  const piece = fc.tuple(
    fc.uint8Array({ maxLength: 300 }),
    fc.oneof(fc.string({ unit: 'grapheme' }), fc.constant('x'.repeat(70_000))),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(piece, { minLength: 1, maxLength: 5 }), async (pieces) => {
      let offset = 0;
      const places = { calls: [], places: pieces.map(([fixed], index) => [(offset += fixed.length), index]) };
      const body = Buffer.concat([...pieces.map(([fixed]) => fixed), Buffer.from('end')]);
      const stored = { body, holes: places };
      const copy = await compressParts(stored);
      const texts = pieces.map(([, text]) => Buffer.from(text));
      const expected = Buffer.concat([
        ...pieces.flatMap(([fixed, text]) => [fixed, Buffer.from(text)]),
        Buffer.from('end'),
      ]);
      expect(gunzipSync(new GzipWriter().splice(stored, copy, texts, true)).equals(expected)).toBe(true);
    }),
    { numRuns: inMatrix(60, 15) },
  );
});

test('a head that is flushed ahead of compression keeps no marker', async () => {
  const app = await site(
    [cacheMiddleware({ holes }), compression()],
    (req, res) => (res.type('html').flushHeaders(), res.end(page(res))),
  );
  expect((await app.get('/', { 'x-name': 'ann', 'accept-encoding': 'gzip' })).text).toBe(filled('ann'));
});

test('a second answer cannot change one that waits for a hole', async () => {
  let error;
  const app = await site(cacheMiddleware({ holes }), (req, res) => {
    res.status(403).send(hole(res, 'later', 'No'));
    try {
      res.status(200).send('secret');
    } catch (thrown) {
      error = thrown;
    }
  });
  expect(await app.get('/', { 'x-name': 'ann' })).toMatchObject({ status: 403, text: 'No ann' });
  expect(error.code).toBe('ERR_HTTP_HEADERS_SENT');
});

test.each([
  [
    'a chunked body',
    (res) => res.set('Transfer-Encoding', 'chunked').end(hole(res, 'name')),
    { text: 'ann' },
  ],
  [
    'a status message',
    (res) => res.writeHead(200, hole(res, 'later', 'Hi')).end('page'),
    { statusMessage: 'Hi ann' },
  ],
  [
    'a Latin-1 page',
    (res) => res.setHeader('Content-Type', 'text/html; charset=latin1').end(hole(res, 'later', 'Olé')),
    { text: 'Ol&#233; ann' },
  ],
])('%s is filled', async (_, send, expected) => {
  const app = await site(cacheMiddleware({ holes }), (req, res) => send(res));
  for (let round = 0; round < 2; round++)
    expect(await app.get('/', { 'x-name': 'ann' })).toMatchObject(expected);
});

test('a stand-in that is saved in the session becomes the real value', async () => {
  const session = {};
  const ahead = doing((req, res) => ((req.session = session), (res.locals.token = 'real')));
  const app = await site([ahead, cacheMiddleware({ holes: { token: () => 'real' } })], (req, res) => {
    req.session.form = { fields: [`t=${res.locals.token}`] };
    res.send('page');
  });
  await app.get();
  expect(session).toEqual({ form: { fields: ['t=real'] } });
});
