// What `watchDatabase` promises for every driver. Each adapter's tests call `databaseContract` with a harness.
import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { cache, expireTags, getCacheStats, untracked, watchDatabase, withFrontDoor } from 'cachepage';
import { gate, times } from '../../support/http';
import { CROWD } from '../../support/matrix';
import { databaseSite } from './site';

export const TABLES = ['posts', 'authors', 'sessions'];

/** The operations on one SQL connection or pool. `run(sql)` gives the rows. */
export const sqlOperations = (run) => ({
  read: async (table) => (await run(`select title from ${table} where id = 1`))[0].title,
  readBatch: async (table) => (await run(`select title from ${table} where id in (1, 2)`))[0].title,
  write: (table, title) => run(`update ${table} set title = '${title}' where id = 1`),
  writeNothing: (table) => run(`update ${table} set title = 'none' where id = 99`),
  countView: (table) => run(`update ${table} set views = views + 1 where id = 1`),
  fail: (secret) => run(`select nonsense from posts where title = '${secret}'`),
});

/** Begins a transaction on the connection of `run`, and calls `release` after its end. */
export async function sqlTransaction(run, release = () => {}) {
  await run('begin');
  return {
    ...sqlOperations(run),
    savepoint: (name) => run(`savepoint ${name}`),
    rollBackTo: (name) => run(`rollback to savepoint ${name}`),
    commit: async () => (await run('commit'), release()),
    rollBack: async () => (await run('rollback'), release()),
  };
}

/**
 * `harness` has:
 * - `driver`, the module to watch. It may be a getter.
 * - `open()`, which is called before the watch starts. It leaves each of `TABLES` with the one row
 *   `{ id: 1, title: 'old', views: 0 }`, and gives the operations of `sqlOperations` on a pool of two, with `begin()`
 *   for those of `sqlTransaction`, `changeSchema()`, which changes the catalog's digest without naming one
 *   of `TABLES`, and `close()`.
 * - `hasSavepoints: false` if there are none, and `hasOneConnection: true` if all callers share one transaction.
 */
export function databaseContract(harness) {
  let db, site, stop;

  async function watch(options = {}) {
    stop?.();
    stop = watchDatabase(harness.driver, options);
    site = await databaseSite();
    await site.stored(() => db.read('authors'));
  }
  const pageOf = (table) => site.stored(() => db.read(table));

  beforeEach(async () => {
    db = await harness.open();
    await watch();
  });
  afterEach(async () => {
    stop?.();
    await db?.close();
  });

  describe('a write', () => {
    test('expires the pages that read its table, and no others', async () => {
      const [posts, authors] = [await pageOf('posts'), await pageOf('authors')];
      await site.post(async () => void (await db.write('posts', 'new')));
      expect([await posts.value(), await authors.isHit()]).toEqual(['new', true]);
    });

    test('from a job expires a page at the front door', async () => {
      const door = await databaseSite({ frontDoor: true }, withFrontDoor);
      const posts = await door.stored(() => db.read('posts'));
      await times(3, posts.get);
      expect((await posts.get()).reply.cache).toContain('front-door');
      await db.write('posts', 'new');
      expect(await posts.value()).toBe('new');
    });

    test('expires a value, and the page that was made from it', async () => {
      const title = () => cache.getOrSet('title', () => db.read('posts'), 3600);
      await title();
      const page = await site.stored(title);
      await db.write('posts', 'new');
      expect([await page.value(), await title()]).toEqual(['new', 'new']);
    });

    test('during a render or a computation keeps the result from being stored', async () => {
      const [reads, written] = [[gate(), gate()], gate()];
      async function slowRead(read) {
        const title = await db.read('posts');
        read.open();
        await written;
        return title;
      }
      const page = site.page(() => slowRead(reads[0]));
      const value = () => cache.getOrSet('title', () => slowRead(reads[1]), 3600);
      const early = Promise.all([page.value(), value()]);
      await Promise.all(reads);
      await db.write('posts', 'new');
      written.open();
      expect(await early).toEqual(['old', 'old']);
      expect([await page.value(), await value()]).toEqual(['new', 'new']);
    });

    test('that changes no row expires nothing', async () => {
      const posts = await pageOf('posts');
      await db.writeNothing('posts');
      expect(await posts.isHit()).toBe(true);
    });

    test('to the schema expires every page that read a table', async () => {
      const [posts, plain] = [await pageOf('posts'), await site.stored(() => 'no query')];
      await site.post(async () => void (await db.changeSchema()));
      expect([await posts.isHit(), await plain.isHit()]).toEqual([false, true]);
    });

    test('that is the first query of a watch expires its pages', async () => {
      const posts = await pageOf('posts');
      stop();
      stop = watchDatabase(harness.driver);
      await site.post(async () => void (await db.write('posts', 'new')));
      expect(await posts.value()).toBe('new');
    });
  });

  describe('a transaction', () => {
    test('expires its tables when it commits', async () => {
      const posts = await pageOf('posts');
      const transaction = await db.begin();
      await transaction.write('posts', 'new');
      expect(await posts.get()).toMatchObject({ value: 'old', isHit: true });
      await transaction.commit();
      expect(await posts.value()).toBe('new');
    });

    test('leaves no page that was rendered between its write and its commit', async () => {
      const posts = site.page(() => db.read('posts'));
      const transaction = await db.begin();
      await transaction.write('posts', 'new');
      expect(await posts.verdict()).toBe(harness.hasOneConnection ? 'uncommitted-read' : 'stored');
      await transaction.commit();
      expect(await posts.value()).toBe('new');
    });

    test('expires nothing when it rolls back', async () => {
      const posts = await pageOf('posts');
      const transaction = await db.begin();
      await transaction.write('posts', 'new');
      await transaction.rollBack();
      await db.read('authors');
      expect(await posts.isHit()).toBe(true);
    });

    test('keeps a page that read its uncommitted write from being stored', async () => {
      const transaction = await db.begin();
      await transaction.write('posts', 'new');
      const posts = site.page(() => transaction.read('posts'));
      const verdict = await posts.verdict();
      await transaction.rollBack();
      expect(verdict).toBe('uncommitted-read');
    });

    if (harness.hasSavepoints === false) return;

    test('expires only what a rollback to a savepoint has left', async () => {
      const [posts, authors] = [await pageOf('posts'), await pageOf('authors')];
      const transaction = await db.begin();
      await transaction.write('posts', 'new');
      await transaction.savepoint('one');
      await transaction.write('authors', 'new');
      await transaction.rollBackTo('one');
      await transaction.commit();
      expect([await posts.value(), await authors.isHit()]).toEqual(['new', true]);
    });
  });

  describe('a page', () => {
    test("has its table's tag", async () => {
      const posts = await pageOf('posts');
      await expireTags('table:posts');
      expect(await posts.isHit()).toBe(false);
    });

    test(`depends on its own queries alone, with ${CROWD} requests at once`, async () => {
      const tableOf = (index) => TABLES[index % 2];
      const pages = await times(CROWD, (index) => site.page(() => db.read(tableOf(index))));
      await Promise.all(pages.map((page) => page.get()));
      await db.write('posts', 'new');
      const after = await Promise.all(pages.map((page) => page.get()));
      expect(after.map(({ value, isHit }) => [value, isHit])).toEqual(
        pages.map((_, index) => (tableOf(index) === 'posts' ? ['new', false] : ['old', true])),
      );
    });

    test('depends on a batch that ran in another request', async () => {
      const [waiting, batch] = [gate(), gate()];
      const follower = site.page(() => (waiting.open(), batch));
      const first = follower.value();
      await waiting;
      await site.page(async () => batch.open(await db.readBatch('posts'))).get();
      expect([await first, await follower.isHit()]).toEqual(['old', true]);
      await db.write('posts', 'new');
      expect(await follower.isHit()).toBe(false);
    });

    test('does not depend on what it read inside untracked', async () => {
      const page = await site.stored(async () => [
        await untracked(() => db.read('posts')),
        await db.read('authors'),
      ]);
      await db.write('posts', 'new');
      expect(await page.isHit()).toBe(true);
      await db.write('authors', 'new');
      expect(await page.value()).toEqual(['new', 'new']);
    });

    test('is not stored if it wrote', async () => {
      const page = site.page(async () => void (await db.countView('posts')));
      expect([await page.verdict(), await page.isHit()]).toEqual(['database-write', false]);
    });

    test('is not stored if a query failed', async () => {
      const page = site.page(() => db.fail('x').catch(() => []));
      expect(await page.verdict()).toBe('query-failed');
    });
  });

  describe('ignore', () => {
    test('leaves out the reads and writes of a table', async () => {
      await watch({ ignore: ['Sess*'] });
      const page = await site.stored(async () => (await db.countView('sessions'), db.read('sessions')));
      await db.write('sessions', 'new');
      expect(await page.isHit()).toBe(true);
    });

    test('leaves out an update of a column, and no other', async () => {
      await watch({ ignore: ['posts.views'] });
      const page = await site.stored(async () => (await db.countView('posts'), db.read('posts')));
      await db.countView('posts');
      expect(await page.isHit()).toBe(true);
      await db.write('posts', 'new');
      expect(await page.value()).toBe('new');
    });
  });

  describe('the watch', () => {
    test('leaves results, errors and the async context as they are', async () => {
      const storage = new AsyncLocalStorage();
      const observe = () =>
        storage.run('mine', async () => {
          const { name, code, message } = await db.fail('x').catch((error) => error);
          return [await db.read('posts'), name, code, message, storage.getStore()];
        });
      const watched = await observe();
      stop();
      expect(watched).toEqual(await observe());
      expect(watched[3]).toEqual(expect.any(String));
      storage.disable();
    });

    test('ends when it is stopped', async () => {
      const posts = await pageOf('posts');
      stop();
      await db.write('posts', 'new');
      expect(await posts.get()).toMatchObject({ value: 'old', isHit: true });
    });

    test("shows no statement's values in a counter, an event or a header", async () => {
      const seen = [];
      const channels = ['request', 'store', 'expire', 'error'].map((name) => `cachepage:${name}`);
      const listener = (event) => seen.push({ ...event, request: undefined });
      for (const name of channels) subscribe(name, listener);
      for (const work of [() => db.write('posts', 'hunter2'), () => db.fail('hunter2').catch(() => {})])
        seen.push((await site.page(async () => void (await work())).get()).reply.headers);
      for (const name of channels) unsubscribe(name, listener);
      const shown = inspect([seen, getCacheStats()], { depth: 8, maxArrayLength: null });
      expect(shown).toContain('table:posts');
      expect(shown).not.toContain('hunter2');
    });
  });
}
