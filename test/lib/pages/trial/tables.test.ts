import { callbackify } from 'node:util';
import { cacheMiddleware, getCacheStats, watchDatabase } from 'cachepage';
import { createApp, PASSWORD } from '../../../../examples/database/app';
import { openShop } from '../../../../examples/database/shop';
import { connect } from '../../../../examples/database/sql';
import { endAfterEach } from '../../../support/backends';
import { cookiesOf, serve } from '../../../support/http';
import { startPostgres } from '../../../support/servers';
import { describeWith } from '../../../support/stores';
import { forgetTrial, pasted } from '../../../support/trial';

const later = endAfterEach();
const FORM = { 'content-type': 'application/x-www-form-urlencoded' };
const holes = { account: (req) => req.user?.name ?? 'Log in' };
const withoutTime = ({ text }) => text.replace(/Rendered at \S+/, '');

describeWith(
  ['postgres'],
  'the example bookshop, with a count of views and sessions that are touched',
  () => {
    let postgres;
    beforeAll(async () => void (postgres = await startPostgres()), 60_000);
    afterAll(() => postgres?.stop());

    test('goes from no hits to 85% of renders saved by pasting the tables twice', async () => {
      const database = later(connect(postgres.url), 'close');
      const shop = await openShop(database);
      await database.query('alter table books add views integer not null default 0');
      const { book } = shop;
      const uncached = await serve(
        createApp({ ...shop }, (req, res, next) => ((res.locals.hole = () => '@'), next())),
      );
      const expected = await Promise.all(
        [1, 2, 3].map(async (id) => withoutTime(await uncached.get(`/books/${id}`))),
      );
      let [renders, runs] = [0, 0];
      shop.book = async (id) => {
        renders++;
        await database.query('update books set views = views + 1 where id = $1', id);
        return book(id);
      };
      shop.sessions.touch = callbackify(async (sid, data) =>
        database.query('update session set data = $1 where sid = $2', JSON.stringify(data), sid),
      );

      /** Starts the shop, and has four members and a guest read it. */
      async function run(watchOptions, verify, views) {
        forgetTrial();
        const stop = watchDatabase(database.driver, watchOptions);
        try {
          const site = await serve(
            createApp(shop, cacheMiddleware({ autoVary: true, holes, verify, keyPrefix: `${++runs}` })),
          );
          const visitors = [['Log in', {}]];
          for (const name of ['reader1', 'reader2', 'reader3', 'reader4']) {
            const reply = await site.send('POST', '/login', FORM, `username=${name}&password=${PASSWORD}`);
            visitors.push([name, { cookie: cookiesOf(reply) }]);
          }
          renders = 0;
          for (let n = 0; n < views; n++) {
            const [name, headers] = visitors[n % 5];
            const reply = await site.get(`/books/${(n % 3) + 1}`, headers);
            expect(withoutTime(reply)).toBe(expected[n % 3].replace('>@<', `>${name}<`));
          }
          return { saved: 1 - renders / views, ...JSON.parse((await site.get('/cache?part=stats')).text) };
        } finally {
          await stop();
        }
      }

      expect((await run({}, 0, 15)).saved).toBe(0);
      const { code } = await run({}, 1, 30);
      expect(getCacheStats().suggestion.tables).toEqual(['books.views', 'session']);
      expect(code.tables).toMatch(/"books.views", \/\/ .*HITS WOULD SKIP THAT WRITE/);
      const options = pasted(code.tables);
      expect((await run(options, 1, 30)).code.tables).toBe('');
      expect((await run(options, 0, 90)).saved).toBeGreaterThanOrEqual(0.85);
    }, 60_000);
  },
);
