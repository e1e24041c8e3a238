// Purges through stand-ins for Fastly and Cloudflare, and what happens when they fail.
import { rmSync } from 'node:fs';
import { inspect } from 'node:util';
import express from 'express';
import {
  cache,
  cacheMetrics,
  cacheMiddleware,
  configureCaches,
  createCache,
  expirePage,
  expirePrefix,
  expireTags,
  getCacheStats,
} from 'cachepage';
import { endAfterEach } from '../../support/backends';
import { labelsIn, recorder, standIn, TOKEN } from '../../support/cdn';
import { cli, quickCli } from '../../support/cli';
import { gate, serve, site, times, until } from '../../support/http';
import { inMatrix } from '../../support/matrix';
import { run } from '../../support/processes';
import { freePort, startRedis, tempDir } from '../../support/servers';
import { describeWith } from '../../support/stores';

const later = endAfterEach();
let errors;

function configure(cdn, settings = {}) {
  const heard = (errors = []);
  configureCaches({
    default: { backend: 'memory://', cdn, onError: (error) => heard.push(error), ...settings },
  });
}

test.each([
  ['akamai://secret@a', 'its scheme must be one of varnish, fastly, cloudflare'],
  ['secret', 'scheme://location'],
  ['', 'scheme://location'],
  ['fastly://secret', 'fastly://TOKEN@SERVICE'],
  ['cloudflare://secret@', 'cloudflare://TOKEN@ZONE'],
  ['cloudflare://secret\n1@zone', 'cloudflare://TOKEN@ZONE'],
  ['varnish://secret@127.0.0.1', 'varnish://HOST:PORT'],
  ['varnish://127.0.0.1:70000', 'a port from 1 to 65535'],
  ['fastly://secret@a?secret', 'the settings are endpoint, deadline'],
  ['fastly://secret@a?endpoint=ftp://127.0.0.1', 'endpoint must be'],
  ['fastly://secret@a?endpoint=http://secret@127.0.0.1', 'endpoint must be'],
  ['fastly://secret@a?deadline=secret', 'deadline must be'],
  ['cloudflare://secret@a?plan=gold', 'plan must be one of free'],
  ['cloudflare://secret@a?vary=*', 'vary must be'],
  [[['fastly://secret']], 'must be a URL, an object with purge(keys)'],
  [null, 'must be a URL'],
  [{ purge() {}, header: 'a b' }, 'header must be a header name'],
])('the cdn %j is refused when the cache is configured, and is not shown', (cdn, message) => {
  const create = () => createCache({ backend: 'memory://', cdn });
  expect(create).toThrow(/^createCache: cdn/);
  expect(create).toThrow(message);
  expect(create).not.toThrow('secret');
});

describe.each([
  ['fastly', 'surrogate-key'],
  ['cloudflare', 'cache-tag'],
])('%s', (provider, header) => {
  let api;
  beforeEach(async () => (api = await standIn(provider)));

  test('each kind of expiry purges a label of the page, and calls close together share a request', async () => {
    configure(api.url());
    const { get } = await site(cacheMiddleware({ tags: ['t'] }));
    const [path, root, prefix, , tag] = labelsIn((await get('/a/b')).headers[header]);
    await Promise.all([expirePage('/a/b'), expirePrefix('/a'), expireTags('t')]);
    await cache.clear();
    expect(api.calls.map((keys) => keys.slice(0, -1).sort())).toEqual([[path, prefix, tag].sort(), [root]]);
    expect(api.stats()).toMatchObject({ healthy: true, purges: 2, labels: 6, failures: 0 });
  });

  test('many tags are split into calls of the size that it takes', async () => {
    configure(api.url());
    await expireTags(Array.from({ length: 600 }, (_, n) => `tag${n}`));
    expect([new Set(api.calls.flat()).size, api.refusals]).toEqual([601, []]);
  });

  test.each([
    ['down', (res) => res.destroy(), /other side closed|ECONNRESET/],
    ['slow', () => {}, /deadline of 200 ms/],
    [
      'limiting the rate',
      (res, refuse) => refuse(429, 'Slow down'),
      /limiting the rate \(status 429.*Slow down/,
    ],
    ['redirecting', (res) => res.writeHead(307, { location: '/elsewhere' }).end(), /status 307/],
    ['failing under a 200', (res, refuse) => refuse(200, 'No'), /refused the purge \(status 200.*No/],
  ])(
    'while it is %s, the store is expired, the call rejects, and the purge follows',
    async (state, fault, cause) => {
      configure(api.url(state === 'slow' ? '&deadline=200ms' : ''));
      const { get } = await site(cacheMiddleware());
      const [label] = labelsIn((await get()).headers[header]);
      api.fault = fault;
      const error = await expirePage('/').catch((thrown) => thrown);
      expect(error).toMatchObject({ code: 'CACHEPAGE_CDN_FAILED', message: expect.stringMatching(cause) });
      expect([error.message, errors[0]]).toEqual([expect.stringContaining(api.name), error]);
      expect(api.stats()).toMatchObject({ healthy: false, queued: 1 });
      api.fault = undefined;
      expect((await get()).cache).toBe('fwd=uri-miss');
      await until(() => api.calls.flat().includes(label) && api.stats().healthy);
    },
  );

  test('a token that is refused shows nowhere, even if the provider quotes it', async () => {
    configure(api.url('', 'wrong-secret'));
    const error = await expirePage('/').catch((thrown) => thrown);
    expect(error.message).toMatch(/refused the token \(status 401.*\*\*\*/);
    expect(inspect([error, errors, getCacheStats(), cache], { depth: 9 })).not.toContain('secret');
  });

  test('Retry-After is obeyed, and callers do not wait for it', async () => {
    configure(api.url());
    api.fault = (res, refuse) => refuse(429, 'Slow down', res.setHeader('Retry-After', '60'));
    await expect(expirePage('/a')).rejects.toThrow('limiting the rate');
    await expect(expirePage('/b')).rejects.toThrow(/allows no call for \d\d s; the purge is queued/);
    expect([api.refusals, api.stats().queued]).toEqual([[429], 2]);
    await cache.close();
    expect([errors.at(-1).message, api.stats().queued]).toEqual([expect.stringContaining('closed'), 0]);
  });
});

test.each(inMatrix([10_000], [2500]))(
  '%d expiries in a burst become one purge of the whole cache',
  async (count) => {
    const api = await standIn('cloudflare');
    configure(api.url());
    const [, root] = labelsIn((await (await site(cacheMiddleware())).get()).headers['cache-tag']);
    await times(count, (n) => expirePage(`/${n}`));
    expect([api.calls, api.stats().queued]).toEqual([[[root, expect.any(String)]], 1]);
  },
);

test("expiries one after another stay within Cloudflare's free rate, and the queue stays bounded", async () => {
  const api = await standIn('cloudflare');
  configure(api.url());
  let [confirmed, longest] = [0, 0];
  for (let n = 0; n < 2500; n++) {
    await expirePage(`/${n}`).then(
      () => confirmed++,
      () => {},
    );
    if (n % 100 === 0) longest = Math.max(longest, api.stats().queued);
  }
  expect([api.refusals, api.calls.length >= 25, confirmed < 50]).toEqual([[], true, true]);
  expect([longest > 1000, longest < 2100, api.stats().queued < 60]).toEqual([true, true, true]);
});

test('each label is purged a second time, two seconds or more after its first', async () => {
  jest.useFakeTimers();
  const sent = [];
  configure({ purge: (keys) => sent.push(...keys.slice(0, -1).map((key) => [key, performance.now()])) });
  for (let n = 0; n < 10; n++) await Promise.all([expirePage(`/${n}`), jest.advanceTimersByTimeAsync(700)]);
  await jest.advanceTimersByTimeAsync(10_000);
  const gaps = [...new Set(sent.map(([key]) => key))].map((label) => {
    const [first, second] = sent.filter(([key]) => key === label).map(([, at]) => at);
    return second - first;
  });
  const timers = jest.getTimerCount();
  jest.useRealTimers();
  expect([sent.length, gaps.filter((gap) => gap >= 2000 && gap <= 4100).length]).toEqual([20, 10]);
  expect(timers).toBe(0);
});

test('a CDN that fails does not keep the purge from the next in the list', async () => {
  const next = recorder();
  configure([`varnish://127.0.0.1:${await freePort()}`, next]);
  await expect(expirePage('/')).rejects.toThrow(/varnish:.*ECONNREFUSED/);
  expect(next.calls).toHaveLength(1);
});

describe('with three CDNs in a row', () => {
  afterEach(() => jest.useRealTimers());

  /** The purges that succeed, in order, if the innermost CDN is down at first and takes `latency` for each. */
  async function purgesWith({ downFor = 0, latency = 0 }) {
    jest.useFakeTimers();
    const [done, start] = [[], performance.now()];
    async function purge() {
      if (performance.now() - start < downFor) throw new Error('down');
      await new Promise((resolve) => setTimeout(resolve, latency));
      done.push('inner');
    }
    configure([{ purge }, ...['middle', 'outer'].map((name) => ({ purge: () => done.push(name) }))]);
    await Promise.allSettled([expirePage('/'), jest.advanceTimersByTimeAsync(60_000)]);
    expect(jest.getTimerCount()).toBe(0);
    return done.join(' ');
  }

  test('each is purged twice, in order', async () => {
    expect(await purgesWith({})).toBe('inner middle outer inner middle outer');
  });

  test('the outer ones are purged again when the innermost is back', async () => {
    expect(await purgesWith({ downFor: 10_000 })).toBe(
      'middle outer middle outer inner middle outer inner middle outer',
    );
  });

  test('the outer ones are purged again after a slow second purge', async () => {
    expect(await purgesWith({ latency: 3000 })).toMatch(/^inner .* inner .*middle.* outer$/);
  });
});

describeWith(['redis-server'], 'with a remote store', () => {
  test("a visitor's write purges, and is answered while the CDN is still busy", async () => {
    const [called, answer] = [gate(), gate()];
    configure(
      { purge: (keys) => (called.open(keys), answer) },
      { backend: later(await startRedis()).url, deadline: 20 },
    );
    const { get, send } = await site(cacheMiddleware());
    const [label] = labelsIn((await get('/a')).headers['cache-groups']);
    expect((await send('POST', '/a')).status).toBe(200);
    expect([await called, errors]).toEqual([expect.arrayContaining([label]), []]);
    answer.open();
  });

  test('an expiry that the store misses is purged at once, and again when the store is back', async () => {
    const [cdn, redis] = [recorder(), later(await startRedis())];
    configure(cdn, { backend: redis.url });
    await redis.kill();
    await expect(expirePage('/')).rejects.toMatchObject({ code: 'CACHEPAGE_STORE_FAILED' });
    await until(() => cdn.calls.length === 1);
    await redis.start();
    // The second purge alone would make two.
    await until(() => cdn.calls.length >= 3);
  });
});

describe('the command line', () => {
  let dir;
  beforeEach(() => (dir = tempDir()));
  afterEach(() => rmSync(dir, { recursive: true }));
  const command = (how, args, env) => how(args, { env: { CACHE_URL: `file://${dir}`, ...env } });

  test('expire purges each CDN in CDN_URL, and stays for the second purge', async () => {
    const apis = [await standIn('fastly'), await standIn('cloudflare')];
    const { code } = await command(cli, ['expire', '/a', '--tag', 't'], {
      CDN_URL: apis.map((api) => api.url()).join(' '),
    });
    expect(code).toBe(0);
    for (const { calls } of apis) {
      const counts = [...new Set(calls.flat())].map(
        (key) => calls.flat().filter((other) => other === key).length,
      );
      expect([counts.length, Math.min(...counts)]).toEqual([3, 2]);
    }
  });

  test('check and clear fail on a refused token, and a bad URL is wrong usage', async () => {
    const api = await standIn('fastly');
    const flags = ['--cdn', api.url('', 'wrong-secret')];
    const results = [
      await command(quickCli, ['check', ...flags]),
      await command(quickCli, ['clear', ...flags]),
      await command(quickCli, ['check'], { CDN_URL: 'fastly://secret' }),
    ];
    expect(results).toMatchObject([
      { code: 1, stdout: expect.stringMatching(/\nFAILED +fastly:\/\/\w+: it refused the token/) },
      { code: 1, stderr: expect.stringContaining('could not purge fastly://') },
      { code: 2, stderr: expect.stringContaining('CDN_URL: cannot use') },
    ]);
    expect(JSON.stringify(results)).not.toContain('secret');
  });
});

describeWith(['promtool'], 'cacheMetrics', () => {
  test('shows purges, failures and the queue', async () => {
    const api = await standIn('fastly');
    configure(api.url());
    await expirePage('/');
    const { text } = await (await serve(express().use(cacheMetrics()))).get();
    expect(await run('promtool', ['check', 'metrics'], { input: text })).toMatchObject({ code: 0 });
    for (const [name, value] of Object.entries({
      purges_total: 1,
      failures_total: 0,
      queued_labels: 1,
      up: 1,
    }))
      expect(text).toContain(`cachepage_cdn_${name}{cdn="${api.name}"} ${value}\n`);
    expect(text).not.toContain(TOKEN);
  });
});

test('an answer that is not HTTP leaves no token in the error or its causes', async () => {
  const api = await standIn('fastly');
  configure(api.url());
  api.fault = (res) => res.socket.end(`What is ${TOKEN}?\r\n\r\n`);
  const error = await expireTags('t').catch((failure) => failure);
  expect(error.code).toBe('CACHEPAGE_CDN_FAILED');
  expect(inspect(error, { depth: null })).not.toContain(TOKEN);
});

describe('a page that verify finds wrong', () => {
  afterEach(() => jest.restoreAllMocks());

  async function changingSite() {
    jest.spyOn(Math, 'random').mockReturnValue(0);
    return site(cacheMiddleware({ verify: 0.5 }), (req, res, n) => res.send(`${n}`));
  }

  test('is purged', async () => {
    const cdn = recorder();
    configure(cdn);
    const { get } = await changingSite();
    const [pathLabel] = labelsIn((await get('/a')).headers['cache-groups']);
    await get('/a');
    await until(() => cdn.calls.flat().includes(pathLabel));
  });

  test('leaves half of the rate to expiries', async () => {
    const api = await standIn('cloudflare');
    configure(api.url());
    const { get } = await changingSite();
    for (let call = 0; call < 14; call++) await expireTags('t');
    const [pathLabel] = labelsIn((await get('/a')).headers['cache-tag']);
    expect((await get('/a')).cache).toBe('fwd=request; detail=verify');
    await expireTags('t');
    expect(api.calls.flat()).not.toContain(pathLabel);
  });
});
