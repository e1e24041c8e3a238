// Holds the front door's fast path to the ordinary path: each conversation is had with both, byte for byte.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import tls from 'node:tls';
import fc from 'fast-check';
import { cachePage, configureCaches, createCache, expirePage, getCacheStats, withFrontDoor } from 'cachepage';
import { backendOf, watched } from '../support/backends';
import { serve, sleep, stopClock, until } from '../support/http';
import { describeWith } from '../support/stores';
import { makeCertificate, tempDir } from '../support/servers';

const SIZES = { '/': 2000, '/medium': 60_000, '/large': 7_000_000 };
const bodyOf = (url) => `<${url}>`.repeat(Math.ceil((SIZES[url] ?? 20) / (url.length + 2)));

const ask = (url = '/', headers = [], start = `GET ${url} HTTP/1.1`) =>
  [start, 'Host: site.test', ...headers, '', ''].join('\r\n');
const LAST = ask('/last', ['Connection: close']);

/** A site whose pages are cached, but for `/slow` and `/last`. `ordinary` counts Node's ServerResponses. */
async function siteWith(
  fastPath,
  {
    server: options = {},
    page = {},
    create = http.createServer,
    wrap = (listener) => listener,
    door = withFrontDoor,
  } = {},
) {
  const cached = cachePage(60, { frontDoor: true, compress: true, cache: createCache('memory://'), ...page })(
    (req, res) => {
      res.setHeader('Content-Type', 'text/html');
      res.setHeader('Content-Disposition', 'inline; filename="é"');
      if (req.url === '/language') res.setHeader('Vary', 'Accept-Language');
      if (page.autoVary) res.setHeader('X-Theme', req.headers['x-theme'] ?? '');
      res.end(bodyOf(req.url) + (req.url === '/language' ? req.headers['accept-language'] : ''));
    },
  );
  const app = (req, res) => {
    res.sendDate = false;
    if (req.url === '/slow') setTimeout(() => res.end('slow'), 5);
    else if (req.url === '/last' || req.method === 'POST') req.resume().on('end', () => res.end('the end'));
    else cached(req, res);
  };
  const server = create(options, wrap(door(app, { fastPath })));
  const { port } = await serve(server);
  const site = { server, ordinary: 0, connect, learn, talk };
  watching.set(server, site);

  function connect() {
    const address = { host: '127.0.0.1', port };
    const socket = options.cert ? tls.connect({ ...address, ca: options.cert }) : net.connect(address);
    const client = { socket, text: '', closed: new Promise((resolve) => socket.on('close', resolve)), say };
    socket
      .setNoDelay()
      .setEncoding('latin1')
      .on('error', () => {})
      .on('data', (text) => (client.text += text));
    /** Sends requests, and waits for the answer to start. */
    async function say(requests) {
      const answered = Promise.race([once(socket, 'data').catch(() => {}), client.closed]);
      socket.write(requests, 'latin1');
      await answered;
    }
    return client;
  }

  /** All that the server sends on a connection, on which each step waits for an answer to the one before. */
  async function talk(...steps) {
    const client = connect();
    for (const step of steps) await client.say(step);
    await client.closed;
    return client.text;
  }

  function learn(url, headers = []) {
    return until(async () =>
      (await talk(ask(url, [...headers, 'Connection: close']))).includes('front-door'),
    );
  }
  return site;
}

// Wrapping a method that every response calls is the one way to count them that does not turn the fast path off.
const watching = new WeakMap();
const { assignSocket } = http.ServerResponse.prototype;
beforeAll(() => {
  http.ServerResponse.prototype.assignSocket = function (socket) {
    if (watching.has(socket.server)) watching.get(socket.server).ordinary++;
    return assignSocket.call(this, socket);
  };
});
afterAll(() => void (http.ServerResponse.prototype.assignSocket = assignSocket));

let pass;
beforeEach(() => void (pass = stopClock()));

/** Runs `scenario` on both paths, expects the same of each, and tells how many requests took the fast one. */
async function compare(scenario, setup = {}, urls = ['/']) {
  const run = async (fastPath) => {
    const site = await siteWith(fastPath, setup);
    for (const url of urls) await site.learn(url);
    return site;
  };
  const sites = await Promise.all([run(false), run(true)]);
  for (const site of sites) site.ordinary = 0;
  const [expected, actual] = await Promise.all(sites.map(scenario));
  // Node's own refusals bear the real time. A difference in megabytes of text would take long to print.
  const [want, got] = [expected, actual].map((text) =>
    text.replace(/(HTTP\/1\.1 (?:400|417|503) .*\r\n(?:.+\r\n)*?)Date: .*/g, '$1'),
  );
  if (want.length < 1e5) expect(got).toBe(want);
  else expect([got.length, got === want]).toEqual([want.length, true]);
  return { text: actual, fast: sites[0].ordinary - sites[1].ordinary };
}

const statusesIn = (text) => [...text.matchAll(/HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status));

beforeAll(async () => {
  // The check of the fast path runs on its first use.
  const { port, server } = await new Promise((resolve) => {
    const server = http.createServer(withFrontDoor((req, res) => res.end()));
    server.listen(0, '127.0.0.1', () => resolve({ server, port: server.address().port }));
  });
  await once(net.connect(port, '127.0.0.1').end(LAST).resume(), 'close');
  for (let turn = 0; turn < 50; turn++) await new Promise(setImmediate);
  server.close();
});

test.each([
  ['a hit', ask(), 200, 1],
  ['a compressed hit', ask('/', ['Accept-Encoding: gzip']), 200, 1],
  ['HEAD', ask('/', [], 'HEAD / HTTP/1.1'), 200, 1],
  ['a validator that matches', ask('/', ['If-None-Match: *']), 304, 1],
  ['a precondition that fails', ask('/', ['If-Match: "other"']), 412, 0],
  ['a range', ask('/', ['Range: bytes=0-9']), 206, 0],
  ['a cookie', ask('/', ['Cookie: sid=1']), 200, 0],
  ['HTTP/1.0', ask('/', [], 'GET / HTTP/1.0'), 200, 0],
  ['HTTP/1.0 with keep-alive', ask('/', ['Connection: keep-alive'], 'GET / HTTP/1.0'), 200, 0],
  ['Connection: close', ask('/', ['Connection: close']), 200, 0],
  ['no Host', 'GET / HTTP/1.1\r\n\r\n', 400, 0],
  ['an expectation', ask('/', ['Expect: much']), 417, 0],
  ['Expect: 100-continue', ask('/', ['Expect: 100-continue']), 100, 0],
  ['an upgrade that nobody takes', ask('/', ['Connection: upgrade', 'Upgrade: other']), 200, 0],
  ['a body', `${ask('/', ['Content-Length: 2'])}ab`, 200, 0],
  ['a chunked body', `${ask('/', ['Transfer-Encoding: chunked'])}0\r\nCookie: a=b\r\n\r\n`, 200, 0],
  [
    'many headers',
    ask(
      '/',
      Array.from({ length: 100 }, (_, index) => `X-${index}: 1`),
    ),
    200,
    1,
  ],
  ['a malformed request', ask('/', ['No colon']), 400, 0],
  ['a head that is too large', ask('/', [`X: ${'x'.repeat(20_000)}`]), 431, 0],
])('%s gets the same answer on both paths', async (_, request, status, fast) => {
  const result = await compare((site) => site.talk(ask(), ask(), request, LAST));
  expect([statusesIn(result.text)[2], result.fast]).toEqual([status, 1 + fast]);
});

test('a body that is announced past maxHeadersCount does not spill into the next request', async () => {
  const request = `${ask('/', ['A: 1', 'B: 1', 'Transfer-Encoding: chunked'])}0\r\nRange: bytes=0-1\r\n\r\n`;
  const { fast } = await compare((site) => {
    site.server.maxHeadersCount = 3;
    return site.talk(ask(), request, LAST);
  });
  expect(fast).toBe(0);
});

test('pipelined hits and misses are answered in order, however the bytes are split', async () => {
  const requests = [
    ask(),
    ask(),
    ask('/medium'),
    ask('/slow'),
    ask('/', [], 'HEAD / HTTP/1.1'),
    ask('/', ['If-None-Match: *']),
    ask('/', ['Cookie: sid=1']),
    `${ask('/', ['Content-Length: 2'], 'POST /form HTTP/1.1')}ab`,
  ];
  const samples = fc.sample(
    fc.tuple(fc.array(fc.constantFrom(...requests), { minLength: 3, maxLength: 10 }), fc.nat()),
    25,
  );
  const { text, fast } = await compare(
    async (site) => {
      const talks = samples.map(async ([list, cut]) => {
        const [client, bytes] = [site.connect(), list.join('') + LAST];
        await client.say(ask());
        client.socket.write(bytes.slice(0, cut % bytes.length));
        await sleep(10);
        client.socket.write(bytes.slice(cut % bytes.length));
        await client.closed;
        return client.text;
      });
      return (await Promise.all(talks)).join();
    },
    {},
    ['/', '/medium'],
  );
  expect(statusesIn(text)).toHaveLength(samples.reduce((sum, [list]) => sum + list.length + 2, 0));
  expect(fast).toBeGreaterThan(10);
});

test('an idle connection ends after the keep-alive timeout, and hits keep it open past that', async () => {
  const { text, fast } = await compare(
    async (site) => {
      const client = site.connect();
      // Node waits up to a second longer than it says.
      for (let hit = 0; hit < 7; hit++) await client.say(ask()).then(() => sleep(250));
      await client.closed;
      return client.text;
    },
    { server: { keepAliveTimeout: 400, keepAliveTimeoutBuffer: 1000 } },
  );
  expect([statusesIn(text).length, fast]).toEqual([7, 6]);
});

test('a keep-alive timeout of 0, or one that changes, is obeyed', async () => {
  const scenario = async (site) => {
    const client = site.connect();
    for (const timeout of [0, 0, 9000, 0]) {
      site.server.keepAliveTimeout = timeout;
      await client.say(ask());
    }
    await client.say(LAST).then(() => client.closed);
    return client.text;
  };
  const { text, fast } = await compare(scenario);
  expect([text.match(/Keep-Alive.*/g), fast]).toEqual([['Keep-Alive: timeout=9'], 1]);
});

test('a head that never ends after a hit runs into the headers timeout', async () => {
  const server = { headersTimeout: 300, connectionsCheckingInterval: 20 };
  const { text, fast } = await compare((site) => site.talk(ask(), ask(), 'GET / HTTP/1.1\r\n'), { server });
  expect([statusesIn(text), fast]).toEqual([[200, 200, 408], 1]);
});

test('maxRequestsPerSocket counts hits', async () => {
  const { text } = await compare((site) => {
    site.server.maxRequestsPerSocket = 3;
    return site.talk(ask(), ask(), ask(), LAST);
  });
  expect(statusesIn(text)).toEqual([200, 200, 200, 503]);
});

test('a reader that stalls past the keep-alive timeout gets every byte, while others are served', async () => {
  const stall = async (site, requests) => {
    const client = site.connect();
    await client.say(ask());
    client.socket.pause().write(requests);
    await sleep(50);
    const other = await site.talk(ask(), ask(), LAST);
    await sleep(1300);
    client.socket.resume().write(LAST);
    await client.closed;
    return other + client.text;
  };
  const { text, fast } = await compare(
    async (site) =>
      (
        await Promise.all(
          [ask('/large').repeat(2), ask('/medium').repeat(150)].map((requests) => stall(site, requests)),
        )
      ).join(),
    { server: { keepAliveTimeout: 200 }, page: { compress: false } },
    ['/', '/medium', '/large'],
  );
  expect(statusesIn(text)).toHaveLength(3 + 4 + 3 + 152);
  expect(fast).toBeGreaterThan(2);
});

test('while a reader stalls, the head of its next request is still read in time', async () => {
  const scenario = async (site) => {
    const client = site.connect();
    await client.say(ask());
    const before = site.ordinary;
    client.socket.pause().write(ask('/large') + LAST.slice(0, 10));
    await until(() => site.ordinary > before);
    client.socket.write(LAST.slice(10));
    await sleep(1200);
    client.socket.resume();
    return client.closed.then(() => client.text);
  };
  const setup = {
    server: { headersTimeout: 1000, connectionsCheckingInterval: 20 },
    page: { compress: false },
  };
  expect((await compare(scenario, setup, ['/', '/large'])).text.slice(-7)).toBe('the end');
});

test('a client that never reads cannot make the server queue answers without end', async () => {
  const site = await siteWith(true, { page: { compress: false } });
  await site.learn('/medium');
  const [client, [socket]] = [site.connect(), await once(site.server, 'connection')];
  await client.say(ask('/medium'));
  const requests = ask('/medium').repeat(20_000);
  client.socket.pause().write(requests);
  await until(() => socket.isPaused());
  await sleep(50);
  expect(socket.bytesRead).toBeLessThan(requests.length / 2);
  expect(socket.writableLength).toBeLessThan(200_000);
  client.socket.resetAndDestroy();
  await until(() => socket.destroyed);
});

test('server.close() ends a connection that is idle after a hit, and lets a render finish', async () => {
  const { text, fast } = await compare(async (site) => {
    const [idle, busy] = [site.connect(), site.connect()];
    for (const client of [idle, idle, busy, busy]) await client.say(ask());
    const before = site.ordinary;
    busy.socket.write(`${ask('/', ['Content-Length: 2', 'Connection: close'], 'POST /form HTTP/1.1')}a`);
    await until(() => site.ordinary > before);
    const closed = new Promise((resolve) => site.server.close(resolve));
    await idle.closed;
    await busy.say('b');
    await Promise.all([closed, busy.closed]);
    return idle.text + busy.text;
  });
  expect([text.endsWith('the end'), fast]).toEqual([true, 2]);
});

test('a client that half-closes after its requests gets their answers', async () => {
  const { text, fast } = await compare(async (site) => {
    const client = site.connect();
    await client.say(ask());
    client.socket.end(ask() + ask());
    await client.closed;
    return client.text;
  });
  expect([statusesIn(text).length, fast]).toEqual([3, 2]);
});

describe('an answer that waits for the end of its turn', () => {
  test('leaves before the refusal of a malformed request behind it', async () => {
    const site = await siteWith(true);
    await site.learn('/');
    const text = await site.talk(ask(), ask() + ask('/', ['No colon']));
    expect([statusesIn(text), text.split(bodyOf('/')).length]).toEqual([[200, 200, 400], 3]);
  });

  test.each([
    ['ended', (site, socket) => socket.end()],
    ['destroyed', (site, socket) => socket.destroy()],
    ['closed by the server', (site) => site.server.closeAllConnections()],
  ])('leaves though its connection is %s first', async (_, close) => {
    const site = await siteWith(true);
    await site.learn('/');
    const client = site.connect();
    await client.say(ask());
    const onHit = ({ request }) => process.nextTick(close, site, request.socket);
    subscribe('cachepage:request', onHit);
    site.ordinary = 0;
    client.socket.write(ask());
    await client.closed.finally(() => unsubscribe('cachepage:request', onHit));
    expect([client.text.split(bodyOf('/')).length, site.ordinary]).toEqual([3, 0]);
  });

  test('goes to its own client among many, and does not wait for a render', async () => {
    const urls = Array.from({ length: 100 }, (_, index) => `/${index}`);
    // On a busy machine, the first connections lie idle for seconds while the others are made.
    const site = await siteWith(true, { server: { keepAliveTimeout: 60_000 } });
    const sockets = [];
    site.server.on('connection', (socket) => sockets.push(socket));
    const clients = [];
    for (const url of [...urls, '/']) {
      await site.learn(url);
      clients.push(site.connect());
      await clients.at(-1).say(ask(url));
    }
    const open = sockets.filter((socket) => !socket.destroyed);
    const written = () => open.reduce((sum, socket) => sum + socket.bytesWritten, 0);
    const before = written();
    let [hits, sentAtMiss] = [0];
    const onRequest = ({ outcome }) =>
      outcome === 'hit' ? hits++ : (sentAtMiss = [hits, open.filter(isFurther).length]);
    const start = new Map(open.map((socket) => [socket, socket.bytesWritten]));
    const isFurther = (socket) => socket.bytesWritten > start.get(socket);
    subscribe('cachepage:request', onRequest);
    for (const client of clients) client.text = '';
    await Promise.all(clients.map((client, index) => client.say(ask(urls[index] ?? '/new'))));
    unsubscribe('cachepage:request', onRequest);
    expect(clients.map(({ text }) => text.split('\r\n\r\n')[1])).toEqual([...urls, '/new'].map(bodyOf));
    expect([sentAtMiss[1], hits]).toEqual([sentAtMiss[0], 100]);
    expect(written() - before).toBe(clients.reduce((sum, { text }) => sum + text.length, 0));
  });

  /** A connection with the fast path, on which `during` runs in the turn of the next hit. */
  async function beforeHit(url, during) {
    const site = await siteWith(true, { page: { compress: false } });
    await site.learn(url);
    const [client, [socket]] = [site.connect(), await once(site.server, 'connection')];
    await client.say(ask(url, [], `HEAD ${url} HTTP/1.1`));
    const onHit = () => {
      unsubscribe('cachepage:request', onHit);
      process.nextTick(during, site, socket);
    };
    subscribe('cachepage:request', onHit);
    client.text = '';
    return { client, socket };
  }

  test('is never a large one, which a graceful shutdown would take for an idle connection', async () => {
    const { client } = await beforeHit('/large', (site, socket) =>
      socket._httpMessage ? socket._httpMessage.on('finish', () => socket.end()) : socket.destroy(),
    );
    client.socket.write(ask('/large'));
    await client.closed;
    expect(client.text.split('\r\n\r\n')[1].length).toBe(bodyOf('/large').length);
  });

  test("goes through a socket's own _write, and is not answered again by a new listener", async () => {
    const { client, socket } = await beforeHit('/', (site) =>
      site.server.removeAllListeners('request').on('request', (req, res) => res.writeHead(503).end()),
    );
    let metered = 0;
    socket._write = (chunk, ...rest) => {
      metered += chunk.length;
      setImmediate(() => net.Socket.prototype._write.call(socket, chunk, ...rest));
    };
    await client.say(ask());
    expect(metered).toBe(client.text.length);
    await client.say(LAST).then(() => client.closed);
    expect(statusesIn(client.text)).toEqual([200, 503]);
  });

  test('harms nobody if its client has left', async () => {
    const site = await siteWith(true);
    await site.learn('/');
    const [client, [socket]] = [site.connect(), await once(site.server, 'connection')];
    await client.say(ask());
    const onHit = () => client.socket.resetAndDestroy();
    subscribe('cachepage:request', onHit);
    client.socket.write(ask());
    await until(() => socket.destroyed).finally(() => unsubscribe('cachepage:request', onHit));
    expect(statusesIn(await site.talk(ask(), ask(), LAST))).toEqual([200, 200, 200]);
  });
});

test('an upgrade after a hit reaches its listener', async () => {
  const { text, fast } = await compare((site) => {
    site.server.on('upgrade', (req, socket, head) => socket.end(`upgraded ${head}`));
    return site.talk(ask(), ask(), `${ask('/', ['Connection: upgrade', 'Upgrade: other'])}rest`);
  });
  expect([text.endsWith('upgraded rest'), fast]).toEqual([true, 1]);
});

describeWith(['openssl'], 'over TLS', () => {
  test('the answers are the same', async () => {
    const dir = tempDir();
    const { key, cert } = makeCertificate(dir, 'IP:127.0.0.1');
    fs.rmSync(dir, { recursive: true });
    const setup = { create: https.createServer, server: { key, cert } };
    const { text } = await compare(
      (site) => site.talk(ask(), ask(), ask() + ask('/slow') + ask() + LAST),
      setup,
    );
    expect(text.match(/front-door/g)).toHaveLength(4);
  });
});

describe('code that expects to see every request still does', () => {
  const count = (site) => () => void site.seen++;
  test.each([
    ['a second listener', (site) => site.server.on('request', count(site))],
    [
      'a wrapped emit',
      (site) => {
        const { emit } = site.server;
        site.server.emit = (name, ...args) => (
          name === 'request' && site.seen++,
          emit.call(site.server, name, ...args)
        );
      },
    ],
    ...['http.server.request.start', 'http.server.response.finish'].map((name) => [
      name,
      (site) => {
        const listener = count(site);
        subscribe(name, listener);
        site.server.on('close', () => unsubscribe(name, listener));
      },
    ]),
  ])('%s, added while the connection is open', async (_, observe) => {
    const site = Object.assign(await siteWith(true), { seen: 0 });
    await site.learn('/');
    const client = site.connect();
    for (let hit = 0; hit < 2; hit++) await client.say(ask());
    observe(site);
    await client.say(ask() + ask() + LAST).then(() => client.closed);
    await new Promise((resolve) => site.server.close(resolve));
    expect(site.seen).toBe(3);
  });

  test('a guard around the front door', async () => {
    const wrap = (door) => (req, res) =>
      req.headers.banned ? res.writeHead(403, { Date: 'x' }).end() : door(req, res);
    const { text } = await compare((site) => site.talk(ask(), ask(), ask('/', ['Banned: 1']), LAST), {
      wrap,
    });
    expect(statusesIn(text)).toEqual([200, 200, 403, 200]);
  });

  test("the server's own class of response", async () => {
    class Stamped extends http.ServerResponse {}
    const { fast } = await compare((site) => site.talk(ask(), ask(), LAST), {
      server: { ServerResponse: Stamped },
    });
    expect(fast).toBe(0);
  });
});

describe('on a connection that has the fast path', () => {
  /** Gives a function that makes one more request on such a connection. */
  async function open(page = {}, url = '/', headers = []) {
    const site = await siteWith(true, { page });
    await site.learn(url, headers);
    const client = site.connect();
    const get = async (...request) => {
      client.text = '';
      await client.say(ask(...request));
      return client.text;
    };
    await get(url, headers);
    site.ordinary = 0;
    return { site, get };
  }

  test('a page ages, and ends with its lifetime, an expiry or a new version', async () => {
    const configure = (version) => configureCaches({ default: { backend: 'memory://fast-path', version } });
    configure(1);
    const { site, get } = await open({ cache: 'default', browserTimeout: 50 });
    pass(20);
    expect(await get()).toMatch(/max-age=60[^]*front-door\r\nAge: 20\r\n/);
    expect(site.ordinary).toBe(0);
    pass(41);
    expect(await get()).toContain('fwd=stale');
    await until(async () => (await get()).includes('front-door'));
    await expirePage('/');
    expect(await get()).toContain('fwd=uri-miss');
    await until(async () => (await get()).includes('front-door'));
    configure(2);
    expect(await get()).toContain('fwd=uri-miss');
  });

  test('a request goes to the app once the alias of its cache is gone', async () => {
    configureCaches({ pages: 'memory://' });
    const wrap = (app) => (req, res) => {
      try {
        app(req, res);
      } catch (error) {
        res.end(error.code);
      }
    };
    const door = (app, options) => withFrontDoor(wrap(app), options);
    const site = await siteWith(true, { page: { cache: 'pages' }, door });
    await site.learn('/');
    configureCaches({});
    expect((await site.talk(ask(), ask(), LAST)).match(/CACHEPAGE_UNKNOWN_CACHE/g)).toHaveLength(2);
  });

  test.each([
    ['Vary', {}, '/language', 'Accept-Language'],
    ['autoVary', { autoVary: true }, '/', 'X-Theme'],
  ])('%s picks the page', async (_, page, url, name) => {
    const { site, get } = await open(page, url, [`${name}: first`]);
    expect(await get(url, [`${name}: first`])).toMatch(/^(?=[^]*front-door)[^]*first/);
    expect(site.ordinary).toBe(0);
    expect(await get(url, [`${name}: other`])).toMatch(/^(?=[^]*vary-miss)[^]*other/);
  });

  test('each hit is counted and published once', async () => {
    const { site, get } = await open();
    const [events, { hits }] = [[], getCacheStats()];
    const listener = ({ request, outcome }) => events.push([request.url, outcome]);
    subscribe('cachepage:request', listener);
    await get().finally(() => unsubscribe('cachepage:request', listener));
    expect([events, getCacheStats().hits - hits, site.ordinary]).toEqual([[['/', 'hit']], 1, 0]);
  });

  test('verify draws once for a request', async () => {
    const random = jest.spyOn(Math, 'random').mockReturnValue(0.9);
    const { site, get } = await open({ verify: 0.5 });
    expect([await get(), site.ordinary]).toEqual([expect.stringContaining('front-door'), 0]);
    random.mockReturnValueOnce(0.1);
    expect(await get()).toContain('detail=verify');
  });

  test('a shared store is asked once for a hit', async () => {
    const backend = watched(backendOf(createCache('memory://')));
    const { get } = await open({ cache: createCache({ backend }) });
    const [reads, { hits }] = [jest.spyOn(backend, 'getMany'), getCacheStats()];
    expect(await get()).toContain('front-door');
    expect([reads.mock.calls.length, getCacheStats().hits - hits]).toEqual([1, 1]);
  });
});

test('if the check fails, there is one warning, and hits take the ordinary path', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  // As if a later Node ended its heads in another way.
  const { _storeHeader } = http.OutgoingMessage.prototype;
  jest.spyOn(http.OutgoingMessage.prototype, '_storeHeader').mockImplementation(function (lines, headers) {
    return _storeHeader.call(this, `${lines}New: 1\r\n`, headers);
  });
  let fresh;
  jest.isolateModules(() => (fresh = { ...jest.requireActual('cachepage') }));
  const { text, fast } = await compare(
    async (site) => {
      await until(() => warn.mock.calls.length > 0);
      return site.talk(ask(), ask(), LAST);
    },
    { door: fresh.withFrontDoor },
  );
  expect([text.match(/New: 1/g).length, fast]).toEqual([3, 0]);
  expect(warn.mock.calls).toEqual([[expect.stringContaining('fastPath: false')]]);
});

test('fastPath must be true or false', () => {
  expect(() => withFrontDoor(() => {}, { fastPath: 'no' })).toThrow(
    'withFrontDoor: fastPath must be true or false',
  );
});
