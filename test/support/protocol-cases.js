// What the cache must do on every kind of server. Jest runs these on HTTP/1 and HTTP/2, and test/hosts runs them on Bun.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const { setTimeout: sleep } = require('node:timers/promises');
const { gunzipSync } = require('node:zlib');
const compression = require('compression');
const connect = require('connect');
const {
  cacheMiddleware,
  conditionalGet,
  doNotStore,
  flushCaches,
  hole,
  neverCache,
  withFrontDoor,
} = require('cachepage');

async function replyOf(status, headers, stream) {
  const raw = Buffer.concat(await stream.toArray());
  const text = String(headers['content-encoding'] === 'gzip' ? gunzipSync(raw) : raw);
  return { status, headers, text, cache: headers['cache-status']?.replace('cachepage; ', '') };
}

/** `connect` gives a function that sends a request, and gives its stream and a promise of the reply. */
const PROTOCOLS = {
  'HTTP/1': {
    createServer: http.createServer,
    connect: (port) => (method, path, headers) => {
      const stream = http.request({ host: '127.0.0.1', port, method, path, headers, agent: false });
      return [stream, once(stream, 'response').then(([res]) => replyOf(res.statusCode, res.headers, res))];
    },
  },
  'HTTP/2': {
    createServer: http2.createServer,
    connect(port, cleanUps) {
      const session = http2.connect(`http://127.0.0.1:${port}`);
      cleanUps.push(() => session.destroy());
      return (method, path, { host = `127.0.0.1:${port}`, ...headers }, hasBody) => {
        const pseudo = { ':method': method, ':path': path, ':authority': host };
        const stream = session.request({ ...pseudo, ...headers }, { endStream: !hasBody });
        return [stream, once(stream, 'response').then(([head]) => replyOf(head[':status'], head, stream))];
      };
    },
  },
};

/** Runs one case. It gets `serve`, which starts a Connect app whose handler is told the number of its render. */
async function runCase(protocol, body) {
  const cleanUps = [];
  async function serve(middleware, handler = (req, res, n) => res.end(`render ${n}`), wrap = (app) => app) {
    let renders = 0;
    const app = connect();
    for (const layer of [middleware].flat()) app.use(layer);
    app.use((req, res) => handler(req, res, ++renders));
    const server = PROTOCOLS[protocol].createServer(wrap(app));
    cleanUps.push(
      () => server.closeAllConnections?.(),
      () => server.close(),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const open = PROTOCOLS[protocol].connect(server.address().port, cleanUps);
    const send = async (method, headers = {}, content = undefined) => {
      const [stream, reply] = open(method, '/', headers, content !== undefined);
      stream.end(content);
      const result = await reply;
      await flushCaches();
      return result;
    };
    return { open, send, get: (headers) => send('GET', headers) };
  }
  try {
    await body(serve);
  } finally {
    for (const cleanUp of cleanUps.reverse()) cleanUp();
  }
}

/** Checks a reply's text and its Cache-Status. */
async function gives(request, text, cache) {
  const reply = await request;
  assert.equal(reply.text, text);
  assert.match(reply.cache, cache);
  return reply;
}

const HIT = /^hit/;
const MISS = /^fwd=(uri|vary)-miss$/;
const GZIP = { 'accept-encoding': 'gzip' };
const STALE = { timeout: 0.05, staleWhileRevalidate: 60 };

function signal() {
  let give;
  return Object.assign(new Promise((resolve) => (give = resolve)), { give });
}

const CASES = {
  async 'a page is stored with its headers, and given a lifetime'(serve) {
    const app = await serve(cacheMiddleware({ timeout: 60 }), (req, res, n) => {
      res.writeHead(200, { 'Content-Type': 'text/plain', Link: ['<a>', '<b>'] }).write('render ');
      setImmediate(() => res.end(String(n)));
    });
    for (const cache of [MISS, HIT]) {
      const { headers } = await gives(app.get(), 'render 1', cache);
      assert.deepEqual([headers.link, headers['cache-control']], ['<a>, <b>', 'max-age=60']);
    }
  },

  async 'a visitor with a validator fills the page, and the handler can confirm it when it is stale'(serve) {
    for (const autoVary of [false, true]) {
      const asked = [];
      const options = { timeout: 0.05, staleIfError: 60, autoVary };
      const app = await serve(cacheMiddleware(options), (req, res, n) => {
        asked.push(req.headers['if-none-match']);
        res
          .writeHead(asked.at(-1) ? 304 : 200, { ETag: '"a"' })
          .end(asked.at(-1) ? undefined : `render ${n}`);
      });
      assert.equal((await app.get({ 'if-none-match': '"a"' })).status, 304);
      await sleep(60);
      const { status, text } = await app.get();
      assert.equal(asked[0], undefined);
      assert.deepEqual([status, text], [200, asked[1] ? 'render 1' : 'render 2']);
      if (!autoVary) assert.equal(asked[1], '"a"');
    }
  },

  async 'a hit answers HEAD, validators and ranges'(serve) {
    const app = await serve(cacheMiddleware());
    await app.get();
    const { headers } = await gives(app.send('HEAD'), '', HIT);
    assert.equal((await gives(app.get({ 'if-none-match': headers.etag }), '', HIT)).status, 304);
    assert.equal((await gives(app.get({ range: 'bytes=0-2' }), 'ren', HIT)).status, 206);
  },

  async 'hosts and variants are kept apart'(serve) {
    const app = await serve(cacheMiddleware(), (req, res, n) => {
      res.setHeader('Vary', 'X-Theme');
      res.end(`render ${n}`);
    });
    const requests = [{ host: 'a.test' }, { host: 'b.test' }, { host: 'a.test', 'x-theme': 'dark' }];
    for (const cache of [MISS, HIT])
      for (const [index, headers] of requests.entries())
        await gives(app.get(headers), `render ${index + 1}`, cache);
  },

  async 'a visitor with a cookie neither reads nor fills the cache'(serve) {
    const app = await serve(cacheMiddleware());
    await gives(app.get({ cookie: 'sid=1' }), 'render 1', /detail=cookie/);
    await gives(app.get(), 'render 2', MISS);
    await gives(app.get({ cookie: 'sid=1' }), 'render 3', /detail=cookie/);
  },

  async 'a cookie that outer middleware sets at the last moment stops the storing'(serve) {
    const lateCookie = (req, res, next) => {
      const { writeHead } = res;
      res.writeHead = (...args) => (res.setHeader('Set-Cookie', 'sid=1'), writeHead.apply(res, args));
      next();
    };
    const app = await serve([lateCookie, cacheMiddleware()]);
    for (const n of [1, 2]) {
      const { headers } = await gives(app.get(), `render ${n}`, /detail=set-cookie/);
      assert.equal(headers['cache-control'], undefined);
    }
  },

  async 'neverCache stops the storing'(serve) {
    const app = await serve([cacheMiddleware(), neverCache]);
    for (const n of [1, 2]) await gives(app.get(), `render ${n}`, /detail=no-store/);
  },

  async 'doNotStore stops the storing after the head has left'(serve) {
    const app = await serve(cacheMiddleware(), (req, res, n) => {
      res.write('render ');
      if (n === 1) doNotStore(res);
      res.end(String(n));
    });
    await gives(app.get(), 'render 1', MISS);
    await gives(app.get(), 'render 2', MISS);
    await gives(app.get(), 'render 2', HIT);
  },

  async 'a response with trailers is not stored'(serve) {
    const app = await serve(cacheMiddleware(), (req, res, n) => {
      res.write(`render ${n}`);
      res.addTrailers({ 'X-Sum': '1' });
      res.end();
    });
    for (const n of [1, 2]) await gives(app.get(), `render ${n}`, /^fwd/);
  },

  async 'compression works on either side, also when a stale page stands in for an error'(serve) {
    const page = 'text '.repeat(500);
    for (const order of ['slice', 'toReversed']) {
      let fails = false;
      const layers = [compression(), cacheMiddleware({ timeout: 0.05, staleIfError: 60 })][order]();
      const app = await serve(layers, (req, res) => {
        res.statusCode = fails ? 500 : 200;
        res.setHeader('Content-Type', 'text/plain');
        res.end(fails ? 'failed' : page);
      });
      assert.equal((await gives(app.get(GZIP), page, MISS)).headers['content-encoding'], 'gzip');
      await sleep(60);
      fails = true;
      await gives(app.get(GZIP), page, /stale-if-error/);
    }
  },

  async 'equal requests share one render'(serve) {
    const app = await serve(cacheMiddleware(), (req, res, n) => setTimeout(() => res.end(`render ${n}`), 30));
    const replies = await Promise.all([app.get(), app.get(), app.get()]);
    assert.equal(replies.map(({ text }) => text).join(), 'render 1,render 1,render 1');
  },

  async 'a stale page is sent at once, and rendered again in the background'(serve) {
    const app = await serve(cacheMiddleware(STALE), (req, res, n) =>
      res.end(`${req.authority ?? req.headers.host} ${n}`),
    );
    await app.get({ host: 'a.test' });
    await sleep(60);
    await gives(app.get({ host: 'a.test' }), 'a.test 1', /stale-while-revalidate/);
    await gives(app.get({ host: 'a.test' }), 'a.test 2', HIT);
  },

  async 'a write expires its page'(serve) {
    const app = await serve(cacheMiddleware());
    await app.get();
    await gives(app.send('POST', {}, 'data'), 'render 2', /^fwd=method/);
    await gives(app.get(), 'render 3', MISS);
  },

  async 'half a page is not stored when its client leaves'(serve) {
    const [started, ended] = [signal(), signal()];
    const app = await serve(cacheMiddleware(), (req, res, n) => {
      if (n > 1) return res.end('whole');
      res.once('close', () => ended.give(void res.end()));
      res.write('half');
      started.give();
    });
    const [stream, reply] = app.open('GET', '/', {});
    reply.catch(() => {});
    stream.on('error', () => {}).end();
    await started;
    stream.destroy();
    await ended;
    await gives(app.get(), 'whole', MISS);
  },

  async 'autoVary keeps a copy for each value of a header that the handler reads'(serve) {
    const app = await serve(cacheMiddleware({ autoVary: true }), (req, res, n) =>
      res.end(`${req.headers[':authority'] ?? req.headers.host} ${req.headers['x-theme']} ${n}`),
    );
    for (const cache of [MISS, HIT]) {
      const { headers } = await gives(app.get({ host: 'a.test', 'x-theme': 'dark' }), 'a.test dark 1', cache);
      assert.equal(headers.vary.toLowerCase(), 'x-theme');
      await gives(app.get({ host: 'a.test', 'x-theme': 'light' }), 'a.test light 2', cache);
    }
  },

  async 'a hole is filled for each visitor, behind middleware that holds the end back'(serve) {
    const lateEnd = (req, res, next) => {
      const { end } = res;
      res.end = (...args) => (setImmediate(() => end.apply(res, args)), res);
      next();
    };
    const holes = { name: async (req) => req.headers['x-name'] };
    const app = await serve([lateEnd, cacheMiddleware({ holes })], (req, res, n) => {
      res.setHeader('Content-Type', 'text/html');
      res.end(`${hole(res, 'name')} ${n}`);
    });
    await gives(app.get({ 'x-name': 'Ann' }), 'Ann 1', MISS);
    await gives(app.get({ 'x-name': 'Bob' }), 'Bob 1', HIT);
  },

  async 'conditionalGet answers 304'(serve) {
    const app = await serve(conditionalGet(), (req, res) => res.end('page'));
    const { headers, text } = await app.get();
    assert.deepEqual([text, (await app.get({ 'if-none-match': headers.etag })).status], ['page', 304]);
  },

  async 'an app behind the front door has hits, and keeps hosts apart'(serve) {
    const app = await serve(cacheMiddleware({ frontDoor: true }), undefined, withFrontDoor);
    for (const cache of [MISS, HIT, HIT]) {
      await gives(app.get({ host: 'a.test' }), 'render 1', cache);
      await gives(app.get({ host: 'b.test' }), 'render 2', cache);
    }
  },
};

module.exports = { CASES, gives, runCase };
