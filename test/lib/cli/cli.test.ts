import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import compression from 'compression';
import { cacheControl, cacheMiddleware, etag, warmPages } from 'cachepage';
import { CookieJar } from '../../../lib/cli/cookie-jar';
import { readUrlList } from '../../../lib/cli/url-list';
import { describeInBrowser } from '../../support/browser';
import { cli, quickCli } from '../../support/cli';
import { serve, site, until } from '../../support/http';
import { freePort, tempDir } from '../../support/servers';
import { describeStores, describeWith } from '../../support/stores';

test('--help lists the commands, each of which has its own', async () => {
  const [all, one, version] = [
    await quickCli(['--help']),
    await quickCli(['warm', '-h']),
    await cli(['--version']),
  ];
  for (const name of ['expire', 'clear', 'check', 'createcachetable', 'warm', 'inspect'])
    expect(all.stdout).toContain(`  ${name} `);
  expect([all.code, one.code, one.stdout]).toEqual([0, 0, expect.stringContaining('--concurrency N')]);
  expect(version.stdout.trim()).toBe(require('../../../package.json').version);
});

test.each([
  [[], 'a command is needed'],
  [['purge'], 'unknown command "purge"'],
  [['clear'], 'Give --cache URL, or set CACHE_URL'],
  [['clear', '--force'], "Unknown option '--force'"],
  [['clear', '/blog'], 'too many arguments'],
  [['expire', 'blog', '--cache', 'dummy://'], '"blog" is no path'],
  [['expire', '/', '--cache', 'locmem://'], "it lives inside the app's own process"],
  [['--cache', 'memory://a', 'clear'], "it lives inside the app's own process"],
  [['check', '--cache', 'redis://:hunter2@'], 'redis://***@'],
  [['createcachetable', '--cache', 'locmem://'], 'only a postgres:// or sqlite:// cache has a table'],
  [['inspect', 'localhost'], 'must be a full http or https URL'],
  [['warm', '-', '--concurrency', '0'], '--concurrency must be'],
])('%j is wrong usage', async (args, message) => {
  expect(await quickCli(args)).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
});

describeStores(['memcached'], (store) => {
  test("expire and clear reach a running app's pages", async () => {
    const env = { CACHE_URL: `${store.server.url}?key_prefix=${store.keyPrefix}` };
    const app = await site(
      cacheMiddleware({ cache: store.open(), tags: (req) => [`tag${req.path.at(-1)}`] }),
    );
    const paths = ['/a', '/a/1', '/b', '/b/2', '/c/3'];
    const misses = async () =>
      (await Promise.all(paths.map((path) => app.get(path)))).flatMap(({ cache }, i) =>
        cache.startsWith('hit') ? [] : paths[i],
      );
    for (const [args, expected] of [
      [
        ['expire', '/a', '/b'],
        ['/a', '/b'],
      ],
      [
        ['expire', '/a', '--prefix'],
        ['/a', '/a/1'],
      ],
      [
        ['expire', '/a', '--prefix', '/b', '--tag=tag3'],
        ['/a', '/b', '/b/2', '/c/3'],
      ],
      [
        ['expire', '/a\r', '--tag', 'tag3\r'],
        ['/a', '/c/3'],
      ],
      [['clear'], paths],
    ]) {
      await until(async () => (await misses()).length === 0);
      const run = args[0] === 'clear' ? cli : quickCli;
      expect([(await run(args, { env })).code, await misses()]).toEqual([0, expected]);
    }
  });

  test('expire says what a pattern or a list was probably meant to be', async () => {
    const { code, stderr } = await cli(['expire', '/blog/*', '--tag', 'a,b', '--cache', store.server.url]);
    expect([code, stderr]).toEqual([0, expect.stringMatching(/below "\/blog".* --prefix[^]*--tag a b/)]);
  });

  test('check reports each server, and a dead one fails check and expire', async () => {
    const both = `${store.server.url};127.0.0.1:${await freePort()}`;
    expect(await quickCli(['check', '--cache', store.server.url])).toMatchObject({ code: 0 });
    expect(await quickCli(['check', '--cache', both])).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/^ok .*\nFAILED .*ECONNREFUSED/),
    });
    expect(await quickCli(['expire', '/', '--cache', both])).toMatchObject({ code: 1, stdout: '' });
  });
});

function refusesMissing(scheme) {
  test.each([[['expire', '/']], [['clear']]])(
    `%j fails where a ${scheme} cache does not exist`,
    async (args) => {
      const parent = tempDir();
      const path = join(parent, 'mistyped');
      const result = await quickCli([...args, '--cache', `${scheme}://${path}`]);
      const wasMade = existsSync(path);
      rmSync(parent, { recursive: true });
      expect(result).toEqual({
        code: 1,
        stdout: '',
        stderr: expect.stringContaining(`${path} does not exist`),
      });
      expect(wasMade).toBe(false);
    },
  );
}

refusesMissing('file');
describeWith(['SQLite'], 'on SQLite', () => refusesMissing('sqlite'));

const sitemap = (urls, [root, item] = ['urlset', 'url']) =>
  `<?xml version="1.0" encoding="UTF-8"?>\n<${root}>${urls.map((url) => `<${item}><loc>${url}</loc></${item}>`).join('\n')}</${root}>`;

async function siteToWarm() {
  const app = await site(cacheMiddleware(), (req, res) => {
    const answers = {
      '/index.xml': () =>
        res.send(sitemap([`${app.url}/moved.xml`, `${app.url}/index.xml`], ['sitemapindex', 'sitemap'])),
      '/moved.xml': () => res.redirect('/pages.xml.gz'),
      '/pages.xml.gz': () =>
        res.send(gzipSync(sitemap([`${app.url}/a?x=1&amp;y=2`, `${app.url}/b`, `${app.url}/b#top`]))),
      '/foreign.xml': () => res.send(sitemap([`http://localhost:${app.port}/a`])),
      '/login': () => res.cookie('a', 'b').send('hello'),
      '/gone': () => res.sendStatus(404),
    };
    return (answers[req.path] ?? (() => res.send('page')))();
  });
  return app;
}

describe('warm', () => {
  test('follows a sitemap index, with a progress bar and a summary', async () => {
    const app = await siteToWarm();
    const { code, stdout, stderr } = await cli(['warm', `${app.url}/index.xml`]);
    expect([code, stdout, stderr]).toEqual([
      0,
      expect.stringContaining('2 warmed, 0 already cached'),
      expect.stringMatching(/#\] 2\/2\n$/),
    ]);
    expect((await app.get('/a?x=1&y=2')).cache).toBe('hit');
  });

  test('takes a list from a file or from standard input, and tells what went wrong', async () => {
    const [app, dir] = [await siteToWarm(), tempDir()];
    writeFileSync(join(dir, 'list.txt'), '/a\n/login\n');
    await app.get('/a');
    const { code, stdout } = await cli(['warm', join(dir, 'list.txt'), '-', '--base', app.url], {
      input: '/b\n/gone',
    });
    rmSync(dir, { recursive: true });
    expect(code).toBe(1);
    expect(stdout).toMatch(
      /1 warmed, 1 already cached, 1 not cacheable, 1 failed.\n {2}set-cookie: 1 URL.*\n {2}failed: .*\/gone: the server answered 404/,
    );
  });

  test.each([
    ['/a', 'line 1: "/a" is a path; give --base'],
    ['URL\n/a', 'line 1: "URL" is not one http or https URL'],
    ['\n# nothing\n', 'the sources name no URL'],
  ])('the list %j is an error', async (input, message) => {
    expect(await quickCli(['warm', '-'], { input })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(message),
    });
  });

  test('a source above 50 MiB is refused, and a page that stalls in mid-body fails', async () => {
    const large = Buffer.alloc(51 * 2 ** 20, '\n');
    const { url } = await serve((req, res) => (req.url === '/large' ? res.end(large) : res.write('half')));
    const tooLarge = { code: 1, stderr: expect.stringContaining('it is larger than 50 MiB') };
    expect(await quickCli(['warm', `${url}/large`])).toMatchObject(tooLarge);
    expect(await quickCli(['warm', '-'], { input: large })).toMatchObject(tooLarge);
    expect(await cli(['warm', '-', '--timeout', '0.5'], { input: `${url}/stalls` })).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('no answer in 500 ms'),
    });
  });

  test('a fetched sitemap may not send it to another site', async () => {
    const app = await siteToWarm();
    expect(await quickCli(['warm', `${app.url}/foreign.xml`])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('--any-host'),
    });
    expect(app.renders).toBe(1);
  });
});

describeInBrowser('warming for browsers', (newPage) => {
  // It does not vary on Accept, whose exact value changes with Chromium's version.
  const page = (req, res) => res.send(/^text\/html/.test(req.headers.accept) ? 'page '.repeat(500) : 'data');

  test.each([
    ['the command', (app) => quickCli(['warm', '-'], { input: app.url })],
    ['warmPages', (app) => warmPages(app.app, [app.url])],
  ])('%s fills the variant that Chromium asks for', async (_, warm) => {
    const app = await site([cacheMiddleware(), compression()], page);
    await warm(app);
    const response = await (await newPage()).goto(app.url);
    expect(response.headers()['cache-status']).toBe('cachepage; hit');
    expect(await response.text()).toContain('page');
  });
});

test.each([
  ['ahead', (layer) => [compression(), layer], [], []],
  ['behind', (layer) => [layer, compression()], [], ['Accept-Encoding']],
  [
    'ahead',
    (layer) => [compression(), layer],
    ['Accept', 'Accept-Language', 'X-Given', 'Origin'],
    ['Accept', 'Accept-Language'],
  ],
])(
  'warm names the headers by which a browser may miss, with compression %s (%#)',
  async (_, stack, vary, named) => {
    const app = await site(stack(cacheMiddleware()), (req, res) =>
      (vary.length ? res.vary(vary) : res).send('page '.repeat(500)),
    );
    const { stdout } = await quickCli(['warm', '-', '-H', 'X-Given: 1'], { input: app.url });
    expect([...stdout.matchAll(/varies on ([\w-]+): 1 URL/g)].map(([, name]) => name)).toEqual(named);
  },
);

test('warm drops comments and empty cells, and names a line that may have a second column', async () => {
  const input = '/a # main page\n/b,,\n/c; \n"/d;" # quoted\n/e#top\n/f,Remarks\n';
  const { stdout, stderr } = await quickCli(['warm', '-', '--dry-run', '--base', 'http://127.0.0.1'], {
    input,
  });
  expect(stdout.replaceAll('http://127.0.0.1', '')).toBe('/a\n/b\n/c\n/d;\n/e\n/f,Remarks\n');
  expect(stderr).toContain('line 6: "/f,Remarks" is taken as one URL');
});

describe('a list as people save it', () => {
  const URLS = ['http://site.test/é', 'http://site.test/a,b'];
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  describe.each([
    ['a list', URLS.join('\n')],
    ['a sitemap', sitemap(URLS)],
  ])('%s', (_, text) => {
    test.each([
      ['a BOM', () => `\ufeff${text}`],
      ['UTF-16LE', () => utf16(`\ufeff${text}`)],
      ['UTF-16BE', () => utf16(`\ufeff${text}`).swap16()],
      ['UTF-16 and no BOM', () => utf16(text)],
      ['CRLF and blank lines', () => `\r\n ${text.replaceAll('\n', ' \r\n\r\n')}\r\n\x1a`],
      ['CR', () => text.replaceAll('\n', '\r')],
      ['gzip', () => gzipSync(utf16(`\ufeff${text}`))],
    ])('with %s reads like a clean one', (_, save) => {
      expect(readUrlList(Buffer.from(save())).entries.map((entry) => entry.text)).toEqual(URLS);
    });
  });

  test.each([
    ["a spreadsheet's quotes", `${URLS[0]}\n"${URLS[1]}"\n,,`],
    ['a declared code page', Buffer.from(sitemap(URLS).replace('UTF-8', 'ISO-8859-1'), 'latin1')],
    [
      'prefixes, CDATA and images',
      `<s:urlset><s:url><s:loc> ${URLS[0]} </s:loc><i:image><i:loc>x</i:loc></i:image></s:url><s:url><s:loc><![CDATA[${URLS[1]}]]></s:loc></s:url></s:urlset>`,
    ],
  ])('with %s', (_, saved) => {
    expect(readUrlList(Buffer.from(saved)).entries.map((entry) => entry.text)).toEqual(URLS);
  });

  test.each([
    [Buffer.from(URLS[0], 'latin1'), 'not valid UTF-8 text; save it as UTF-8'],
    [sitemap(URLS).slice(0, -5), 'not well-formed XML'],
    ['<!doctype html><html></html>', 'it is no sitemap'],
    [gzipSync(URLS[0]).subarray(0, 20), 'its gzip is damaged'],
    [gzipSync(Buffer.alloc(51 * 2 ** 20)), 'more than 50 MiB'],
  ])('what cannot be read is refused with its cause (%#)', (saved, message) => {
    expect(() => readUrlList(Buffer.from(saved))).toThrow(message);
  });
});

describe('inspect', () => {
  test.each([
    [
      '/a',
      [],
      /Cached: the first request stored it, and the second was a hit\.[^]*no cookies:\nCached: the first request was a hit/,
    ],
    [
      '/login',
      [],
      /comes back with cookies:\nNot cached \(cookie\).*\nCookies sent: "a"\nWhat[^]*no cookies:\nNot cached \(set-cookie\).*\nCookies set: "a"\nWhat to do: /,
    ],
    [
      '/a',
      ['-H', 'Cookie: sid=1'],
      /Not cached \(cookie\)[^]*no cookies:\nCached: the first request stored it/,
    ],
  ])('%s with %j', async (path, flags, words) => {
    const app = await siteToWarm();
    expect(await quickCli(['inspect', app.url + path, ...flags])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(words),
    });
  });

  test.each([
    ['under verify', [cacheMiddleware({ verify: 1 })], '`verify` ran the handler'],
    [
      'to confirm it',
      [cacheMiddleware(), cacheControl({ noCache: true }), etag(() => 'v1')],
      'confirmed the stored page with a 304',
    ],
  ])('does not call a page cached whose handler runs %s', async (_, middleware, words) => {
    const { stdout } = await quickCli([
      'inspect',
      (await site(middleware, (req, res) => res.send('page'))).url,
    ]);
    expect(stdout).toContain(words);
    expect(stdout).not.toContain('Cached');
  });

  test('keeps the cookies that a browser would send back', () => {
    const jar = new CookieJar(new URL('http://www.site.test/blog/7'), 'given=1; replaced=old; gone=1');
    jar.keep([
      ...[
        'replaced=new; Path=/',
        'gone=; Path=/; Expires=Thu, 01 Jan 1970 00:00:00 GMT',
        'brief=1; Max-Age=0',
      ],
      ...['here=a=b; HttpOnly', 'elsewhere=1; Path=/blo', 'secure=1; Secure'],
      ...['parent=1; Path=/; Domain=.Site.test', 'foreign=1; Domain=ite.test'],
    ]);
    expect(jar.current().map(({ pair }) => pair)).toEqual([
      'here=a=b',
      'given=1',
      'replaced=new',
      'parent=1',
    ]);
  });

  test('says when there is no cache, and fails when there is no site', async () => {
    const { url } = await serve((req, res) => res.end());
    expect((await quickCli(['inspect', url])).stdout).toContain('has no Cache-Status');
    expect(await quickCli(['inspect', `http://127.0.0.1:${await freePort()}`])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('ECONNREFUSED'),
    });
  });
});
