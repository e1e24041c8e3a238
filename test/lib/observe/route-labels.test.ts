import express5 from 'express';
import express4 from 'express4';
import { cachePage, getCacheStats } from 'cachepage';
import { serve } from '../../support/http';

let routes = 0;

/** The labels that these URLs get below a mount, without the route's own part. */
async function labelsOf(express, inner, mount, bases) {
  const path = `/page${++routes}`;
  const app = await serve(
    express().use(
      mount,
      inner.get(path, cachePage(9), (req, res) => res.send('page')),
    ),
  );
  for (const base of bases) expect((await app.get(base + path)).text).toBe('page');
  const labels = Object.keys(getCacheStats().routes).filter((label) => label.endsWith(path));
  return labels.map((label) => label.slice(0, -path.length));
}

describe.each([
  [4, express4, '/files/*/raw', '/shop/:name?/all'],
  [5, express5, '/files/*rest/raw', '/shop{/:name}/all'],
])('on Express %s', (_, express, wildcard, optional) => {
  describe.each([
    ['a router', () => express.Router()],
    ['an app', () => express()],
  ])('%s', (_, make) => {
    test.each([
      [/^\/u\/\w+/, ['/u/ann', '/u/bob']],
      [/^\/u\/\w+\/(\d+)/, ['/u/ann/1', '/u/bob/2']],
      [/^\/u\/\w+-(\d)/, ['/u/ann-1', '/u/bob-2']],
      [
        ['/team', /^\/u\/\w+/],
        ['/u/ann', '/u/bob'],
      ],
      [
        ['/team', '/u/:name'],
        ['/u/ann', '/u/bob'],
      ],
      ['/annbob/:name', ['/annbob/ann', '/annbob/bob']],
      [wildcard, ['/files/ann/raw', '/files/bob/ann/bob/raw']],
      [optional, ['/shop/ann/all', '/shop/bob/all']],
    ])('that is mounted at %s has one label, with no URL in it', async (mount, bases) => {
      const labels = await labelsOf(express, make(), mount, bases);
      expect(labels).toEqual([expect.not.stringMatching(/\b(ann|bob)\b/)]);
    });
  });
});

test.each([
  [express4, /^\/u\/\w+/, '/u/*'],
  [express5, /^\/u\/\w+/, '/^\\/u\\/\\w+/'],
  [express4, '/u/:name', '/u/:name'],
  [express5, ['/team', '/u/:name/'], '/u/:name'],
])('a label keeps what the app wrote (%#)', async (express, mount, label) => {
  expect(await labelsOf(express, express.Router(), mount, ['/u/u'])).toEqual([label]);
});

test.each([
  [4, express4],
  [5, express5],
])(
  'on Express %s, a router keeps its name inside an app that is mounted by a regex',
  async (version, express) => {
    const posts = express.Router().get('/latest', cachePage(9), (req, res) => res.send('page'));
    const app = await serve(express().use(/^\/u\/\w+/, express().use(`/posts${version}`, posts)));
    await app.get(`/u/ann/posts${version}/latest`);
    expect(Object.keys(getCacheStats().routes)).toContain(`/^\\/u\\/\\w+/posts${version}/latest`);
  },
);
