import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ownFigures, shortened, sumOf } from '../../middleware/dashboard/figures';
import { suggestionOf } from '../../lib/observe/evidence';
import { emptyStats, findingsOf, routeStats } from '../../lib/observe/stats';
import { send, until } from '../support/http';
import { worker } from '../support/processes';
import { hasRelease, releasedBuild } from '../support/released';
import { describeStores } from '../support/stores';

async function start(config, task = 'serveDashboard', options = {}) {
  const { call } = await worker(config);
  const port = await call(task, { timeout: 600, ...options });
  const get = (path, headers = {}) => send(port, 'GET', path, { host: 'site.test', ...headers });
  return { call, get, report: async () => JSON.parse((await get('/?part=stats')).text) };
}

describeStores(['file', 'memcached'], (store) => {
  test('each dashboard adds up all processes, and only the one that found a mismatch has its excerpt', async () => {
    const [one, other] = await Promise.all([start(store.config()), start(store.config())]);
    // Neither has been asked for its dashboard, so the other has joined by itself.
    await until(async () => (await one.report()).processes.length === 2);
    await one.get('/page', { 'x-text': 'first' });
    await until(async () => (await one.report()).stores === 1);
    await other.get('/page', { 'x-text': 'private words' });
    for (const each of [one, other]) await each.get('/page', { cookie: 'sid=1' });

    await one.report();
    const reports = [await other.report(), await one.report()];
    for (const { routes, ...totals } of reports) {
      expect(totals).toMatchObject({ misses: 2, hits: 0, mismatches: 1, bypasses: { cookie: 2 } });
      expect(routes['(no route)']).toMatchObject({
        causes: [{ reason: 'cookie', name: 'cookie:sid', count: 2 }],
        suspects: [{ name: 'header:x-text', count: 1 }],
      });
    }
    expect(reports.map((report) => JSON.stringify(report).includes('private words'))).toEqual([true, false]);
  });
});

describeStores(['file'], (store) => {
  test('two processes propose together what neither has enough evidence for', async () => {
    const both = await Promise.all(
      [1, 2].map(() => start(store.config(), 'serveDashboard', { autoVary: true })),
    );
    const suggested = async () => (await both[0].report()).suggestion.options;
    const visit = async ({ get, report }, path) => {
      for (let n = 1; n <= 7; n++) await get(path, { 'x-trace': n });
      await report();
    };
    await visit(both[0], '/one');
    expect(await suggested()).toEqual({});
    await visit(both[1], '/other');
    await until(async () => (await both[1].report()) && (await suggested()).autoVary);
    expect(await suggested()).toEqual({ autoVary: { ignore: ['header:x-trace'] } });
  });

  (hasRelease() || process.env.CI ? test : test.skip)(
    'the records hold no page text, do not trouble the last release, and come back after it clears the store',
    async () => {
      const [released, current] = await Promise.all([
        start(store.config({ build: releasedBuild() }), 'serve'),
        start(store.config()),
      ]);
      const folder = new URL(store.server.url).pathname;
      const records = () =>
        readdirSync(folder)
          .filter((name) => name.endsWith('.cache'))
          .map((name) => readFileSync(join(folder, name), 'latin1'))
          .filter((text) => text.includes('header:x-marked'));
      await current.get('/page', { 'x-text': 'first' });
      await until(async () => (await current.report()).stores === 1);
      await current.get('/page', { 'x-text': 'private words' });
      await current.get('/page', { cookie: 'header:x-marked=1' });
      await current.report();
      expect(records()).toEqual([expect.not.stringContaining('private words')]);

      await until(async () => (await released.get('/old')).cache === 'hit');
      await released.call('cache', 'clear');
      expect((await current.report()).mismatches).toBe(1);
      expect([records().length, (await released.get('/old')).cache]).toEqual([1, 'fwd=uri-miss']);
    },
  );
});

test('a record stays small however many routes there are, and keeps the totals and the busiest', () => {
  for (let n = 1; n <= 400; n++) {
    routeStats(`/${n}`).hits = n;
    for (let index = 0; index < 20; index++)
      findingsOf(`/${n}`).causes.count({ reason: 'cookie', name: `${index}`.repeat(80).slice(0, 80) });
  }
  const record = shortened(ownFigures());
  expect(JSON.stringify(record).length).toBeLessThan(70_000);
  expect(record.routes.reduce((sum, { hits }) => sum + hits, 0)).toBe((400 * 401) / 2);
  expect([record.routes[0].route, record.routes.at(-1).route]).toEqual(['/400', '(other)']);
});

test('evidence adds up over processes, and a conflict in one rules an input out for all', () => {
  const figures = (evidence) => JSON.parse(JSON.stringify({ ...ownFigures(), routes: [], evidence }));
  const some = figures({
    matches: [
      [['req:a'], 6],
      [['req:b'], 6],
    ],
  });
  const other = figures({ conflicts: [[['req:b'], 1]] });
  const ignored = (...all) => suggestionOf(sumOf(all).evidence).options.autoVary?.ignore;
  expect([ignored(some), ignored(some, some), ignored(some, other, some)]).toEqual([
    undefined,
    ['req:a', 'req:b'],
    ['req:a'],
  ]);
});

test('a record of an earlier release, with no tables, obstacles or evidence, adds up with a new one', () => {
  const route = {
    ...emptyStats(),
    route: '/',
    hits: 2,
    causes: [],
    variesOn: [],
    holes: [],
    suspects: [],
    options: ['autoVary'],
  };
  const earlier = { routes: [route], backends: [], cdns: [] };
  const expiredTables = [{ name: 'posts', count: 3 }];
  const current = {
    ...ownFigures(),
    routes: [{ ...route, tables: ['posts'], blockages: [] }],
    expiredTables,
  };
  expect(sumOf([earlier, current, current])).toMatchObject({
    routes: [{ hits: 6, tables: ['posts'] }],
    expiredTables: [{ name: 'posts', count: 6 }],
  });
});

test('a store, a CDN or a database that fails for one process is failing in the sum', () => {
  const figures = (server) => ({ routes: [], backends: [server], cdns: [server], databases: [server] });
  const sum = sumOf([
    figures({ name: 'a', healthy: true, calls: 2, lastError: 'long ago' }),
    figures({ name: 'a', healthy: false, calls: 3, lastError: 'just now' }),
  ]);
  expect(sum).toMatchObject(figures({ name: 'a', healthy: false, calls: 5, lastError: 'just now' }));
});
