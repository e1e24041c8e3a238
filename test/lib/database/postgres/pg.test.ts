// watchDatabase on pg: the contract, each way to make a query, and the pitfalls of expiring by table.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { request } from 'node:http';
import { Socket } from 'node:net';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { cache, configureCaches, getCacheStats, watchDatabase } from 'cachepage';
import { MAX_LENGTH } from '../../../../lib/database/sql/catalog';
import { endAfterEach, proxyTo } from '../../../support/backends';
import { labelsIn, recorder } from '../../../support/cdn';
import { serve, times, until } from '../../../support/http';
import { CROWD } from '../../../support/matrix';
import { tempDir } from '../../../support/servers';
import { describeWith } from '../../../support/stores';
import { databaseContract } from '../contract';
import { databaseSite } from '../site';
import { elsewhere, openPool, usePostgres } from './harness';

const READ = 'select title from posts where id = 1';
const WRITE = "update posts set title = 'new' where id = 1";

describeWith(['postgres'], 'pg', () => {
  const postgres = usePostgres();
  const later = endAfterEach();
  let db, site, stop;

  async function start(schema = '', options = {}) {
    db = later(await openPool(postgres.url, schema));
    later({ stop: (stop = watchDatabase(pg, options)) });
    site = await databaseSite();
    return site.stored(() => db.read('posts'));
  }

  async function connect(settings = {}) {
    const client = later(new pg.Client({ connectionString: postgres.url, ...settings }), 'end');
    await client.on('error', () => {}).connect();
    return client;
  }

  describe('keeps the contract', () => databaseContract({ driver: pg, open: () => openPool(postgres.url) }));

  test("the response to an upload waits for the expiry of a write in its body's events", async () => {
    configureCaches({ default: { backend: `file://${tempDir()}` } });
    await start();
    const events = [];
    const onExpiry = () => events.push('expired');
    subscribe('cachepage:expire', onExpiry);
    later({ stop: () => unsubscribe('cachepage:expire', onExpiry) });
    const { port } = await serve((req, res) => {
      res.on('finish', () => events.push('answered'));
      req.resume().on('end', () => db.run(WRITE).then(() => res.end()));
    });
    const upload = request({ host: '127.0.0.1', port, method: 'POST', headers: { expect: '100-continue' } });
    await once(upload, 'continue');
    upload.end('a file').on('response', (res) => res.resume());
    await until(() => events.length === 2);
    expect(events).toEqual(['expired', 'answered']);
  });

  const withClient = (use) => (sql) =>
    new Promise((resolve) =>
      db.pool.connect((error, client, release) => use(client, sql, (rows) => (release(), resolve(rows)))),
    );
  const STYLES = {
    "a pool's callbacks": (sql) =>
      new Promise((resolve) =>
        db.pool.query('select 1', () => db.pool.query(sql, [], (error, { rows }) => resolve(rows))),
      ),
    "a client's nested callbacks": withClient((client, sql, done) =>
      client.query('select 1', () => client.query(sql, (error, { rows }) => done(rows))),
    ),
    'a callback in the settings': withClient((client, text, done) =>
      client.query({ text, callback: (error, { rows }) => done(rows) }),
    ),
    'a prepared statement that is run by its name': withClient((client, text, done) => {
      const name = text.slice(0, 40);
      client.query({ name, text }, () => client.query({ name }, (error, { rows }) => done(rows)));
    }),
    "a Query's events": withClient((client, sql, done) =>
      client.query(new pg.Query('select 1')).on('end', () => {
        client.query(new pg.Query(sql)).on('end', ({ rows }) => done(rows));
      }),
    ),
    cursors: withClient((client, sql, done) => {
      const first = client.query(new Cursor('select generate_series(1, 3)'));
      first.read(1, () => {
        const second = client.query(new Cursor(sql));
        first.close();
        second.read(10, (error, rows) => done(rows));
      });
    }),
  };

  test.each(Object.keys(STYLES))(`follows %s, with ${CROWD} requests on a pool of two`, async (style) => {
    await start();
    const run = STYLES[style];
    const sqlOf = (index) => (index % 2 ? 'select title from authors' : READ);
    const pages = await times(CROWD, (index) => site.page(async () => (await run(sqlOf(index)))[0].title));
    await Promise.all(pages.map((page) => page.get()));
    await run(WRITE);
    const after = await Promise.all(pages.map((page) => page.get()));
    expect(after.map(({ value, isHit }) => [value, isHit])).toEqual(
      pages.map((_, index) => (index % 2 ? ['old', true] : ['new', false])),
    );
  });

  describe('a transaction', () => {
    test.each([
      ['in one text', [`begin; ${WRITE}; commit`]],
      ['that begins after its write', [`${WRITE}; begin`, 'PAGE', 'commit']],
      ['that is chained', ['begin', 'commit and chain', WRITE, 'PAGE', 'end']],
      ['whose savepoint is released', ['begin', 'savepoint a', WRITE, 'release a', 'PAGE', 'commit']],
      [
        'with two savepoints of one name',
        ['begin', 'savepoint a', WRITE, 'savepoint a', 'rollback to a', 'commit'],
      ],
      [
        'that recovers from an error',
        ['begin', WRITE, 'savepoint a', 'select 1/0', 'rollback to a', 'commit'],
      ],
      ['in a text that fails after the commit', [`begin; ${WRITE}; commit; select 1/0`]],
      ['that an earlier text began, in such a text', ['begin', WRITE, 'commit; select 1/0']],
      ['with a second begin', ['begin', WRITE, 'begin', 'PAGE', 'commit']],
      ['in a block that commits and then fails', [`do $$ begin ${WRITE}; commit; perform 1/0; end $$`]],
    ])('%s expires its table', async (_, steps) => {
      const posts = await start();
      const client = await connect();
      for (const sql of steps) await (sql === 'PAGE' ? posts.stored() : client.query(sql).catch(() => {}));
      expect(await posts.value()).toBe('new');
    });

    test.each([
      ['that is committed after an error', ['begin', WRITE, 'select 1/0', 'commit']],
      ['in one text that rolls back', [`begin; ${WRITE}; rollback`]],
      ['of one statement that the server refuses', ["insert into posts values (1, 'again')"]],
    ])('%s expires nothing', async (_, steps) => {
      const posts = await start();
      const client = await connect();
      for (const sql of [...steps, 'select 1']) await client.query(sql).catch(() => {});
      expect(await posts.isHit()).toBe(true);
    });

    test.each([false, true])(
      'whose statements are sent without waiting is followed (pipeline: %s)',
      async (pipeline) => {
        const posts = await start();
        const client = await connect({ pipeline });
        jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
        await Promise.all([
          client.query('begin'),
          client.query('rollback'),
          client.query('begin'),
          new Promise((resolve) => client.query(WRITE, resolve)),
        ]);
        expect(await posts.isHit()).toBe(true);
        await client.query('commit');
        expect(await posts.value()).toBe('new');
      },
    );

    test('in a text that is too long to read expires its table when it commits', async () => {
      const posts = await start();
      const client = await connect();
      await site.post(async () => void (await client.query(`begin; ${WRITE} -- ${'x'.repeat(MAX_LENGTH)}`)));
      await posts.stored();
      await client.query('commit');
      expect(await posts.value()).toBe('new');
    });

    test('that began before the watch expires everything when it commits', async () => {
      const posts = await start();
      stop();
      const client = await connect();
      await client.query(`begin; ${WRITE}`);
      later({ stop: watchDatabase(pg) });
      await client.query('commit');
      expect(await posts.value()).toBe('new');
    });

    test.each([
      ['begin isolation level repeatable read', 'uncommitted-read'],
      ['begin; set transaction isolation level serializable', 'uncommitted-read'],
      ["set default_transaction_isolation = 'repeatable read'; commit; begin", 'uncommitted-read'],
      ['begin', 'stored'],
    ])('that is older than the request, after "%s", gives %s', async (sql, verdict) => {
      await start();
      const client = await connect();
      await client.query(sql);
      expect(await site.page(async () => (await client.query(READ)).rows).verdict()).toBe(verdict);
    });

    test("in a snapshot of the request's own is stored", async () => {
      await start();
      const page = site.page(
        async () => void (await db.run(`begin isolation level serializable; ${READ}; commit`)),
      );
      expect(await page.verdict()).toBe('stored');
    });
  });

  describe('a write whose outcome is unknown', () => {
    test('is expired again when it lands after its timeout', async () => {
      const posts = await start();
      const [blocker, client] = [await connect(), await connect()];
      await blocker.query(`begin; ${READ} for update`);
      await expect(client.query({ text: WRITE, query_timeout: 30 })).rejects.toThrow('timeout');
      await posts.stored();
      await blocker.query('rollback');
      await until(async () => (await posts.value()) === 'new');
    });

    test('is expired when the answer to its commit is lost', async () => {
      const posts = await start();
      const proxy = later(await proxyTo(postgres.server.port));
      const client = await connect({ connectionString: `postgres://cache@127.0.0.1:${proxy.port}/postgres` });
      await site.stored(async () => (await client.query(READ)).rows);
      await client.query(`begin; ${WRITE}`);
      proxy.tamper = (socket) => socket.destroy();
      await expect(client.query('commit')).rejects.toThrow('terminated');
      expect(await posts.value()).toBe('new');
    });
  });

  describe('the catalog', () => {
    test('that is unchanged by a definition expires nothing', async () => {
      const posts = await start();
      await site.post(() => db.run('create table if not exists posts (id int)'));
      expect(await posts.isHit()).toBe(true);
    });

    test("is read again for another program's new table", async () => {
      await start();
      await elsewhere(postgres.url, 'create view titles as select title from posts');
      const titles = site.page(async () => (await db.run('select * from titles'))[0].title);
      expect(await titles.verdict()).toBe('unknown-tables');
      await titles.stored();
      await db.write('posts', 'new');
      expect(await titles.value()).toBe('new');
    });

    test('that is still being read holds back the expiry of a write through a function', async () => {
      const posts = await start(`create function rename() returns void language sql as $$ ${WRITE} $$`);
      const authors = await site.stored(() => db.read('authors'));
      stop();
      later({ stop: watchDatabase(pg) });
      await site.post(() => db.run('select rename()'));
      expect([await posts.value(), await authors.isHit()]).toEqual(['new', true]);
    });
  });

  describe("the watch's own connection", () => {
    test('opens its socket as the pool does, and is closed after each reading', async () => {
      await start();
      // The host and port lead nowhere but through `stream`, as with a cloud's connector.
      const stream = () => {
        const socket = new Socket();
        const connect = () => Socket.prototype.connect.call(socket, postgres.server.port, '127.0.0.1');
        return Object.assign(socket, { connect });
      };
      const settings = { host: '/nowhere', user: 'cache', database: 'postgres', stream };
      const pool = later(new pg.Pool(settings), 'end');
      const posts = await site.stored(async () => (await pool.query(READ)).rows[0].title);
      await pool.query(WRITE);
      expect(await posts.value()).toBe('new');
      await until(
        async () =>
          (await db.run("select from pg_stat_activity where application_name = 'cachepage'")).length === 0,
      );
    });

    test("does without the app's parsers", async () => {
      jest.spyOn(pg.types, 'getTypeParser').mockReturnValue((text) => `<${text}>`);
      expect(await (await start()).get()).toMatchObject({ value: '<old>', isHit: true });
    });
  });

  describe('a page is not stored', () => {
    test('if it queried before the catalog was read', async () => {
      await start();
      stop();
      later({ stop: watchDatabase(pg) });
      expect(await site.page(() => db.read('posts')).verdict()).toBe('unknown-tables');
    });

    test('if it wrote, and the cause names the column that it set', async () => {
      await start();
      expect(await site.page(() => db.countView('authors')).verdict()).toBe('database-write');
      const cause = expect.objectContaining({ reason: 'database-write', name: 'table:authors.views' });
      expect(getCacheStats().routes['/:index'].causes).toContainEqual(cause);
    });

    test('if it took a value from a sequence', async () => {
      await start('create sequence tickets');
      expect(await site.page(() => db.run("select nextval('tickets')")).verdict()).toBe('database-write');
    });

    test.each([
      [[], 'unknown-tables'],
      [['dynamic'], 'stored'],
    ])('if it called a function that cannot be followed, and ignore is %j', async (ignore, verdict) => {
      await start(
        "create function dynamic() returns void language plpgsql as $$ begin execute 'select 1'; end $$",
        {
          ignore,
        },
      );
      expect(await site.page(() => db.run('select dynamic()')).verdict()).toBe(verdict);
      const { causes } = getCacheStats().routes['/:index'];
      expect(causes).toContainEqual(expect.objectContaining({ reason: 'unknown-tables', name: 'dynamic' }));
    });

    test('if it got no connection', async () => {
      await start();
      const pool = later(
        new pg.Pool({ connectionString: postgres.url, max: 1, connectionTimeoutMillis: 300 }),
        'end',
      );
      later(await until(() => pool.connect().catch(() => {})), 'release');
      expect(await site.page(() => pool.query(READ).catch(() => [])).verdict()).toBe('query-failed');
    });
  });

  describe('a known pitfall of expiring by table', () => {
    test("is avoided: the app's commit hook runs after the expiry", async () => {
      const posts = await start();
      const client = await connect();
      await client.query(`begin; ${WRITE}`);
      await cache.set('title', 'old', { tags: 'table:posts' });
      const inHook = await new Promise((resolve) =>
        client.query('commit', () => resolve(cache.get('title'))),
      );
      expect([inHook, await posts.value()]).toEqual([undefined, 'new']);
    });

    test.each(['set null', 'cascade'])('is avoided: on delete %s', async (action) => {
      await start(`alter table posts add author int default 1 references authors on delete ${action}`);
      const page = await site.stored(() => db.run('select id from posts where author = 1'));
      await db.run('delete from authors');
      expect(await page.value()).toEqual([]);
    });

    test.each([
      ['a subquery', 'select (select title from posts) as title from authors'],
      ['a with', 'with mine as (select * from posts) select title from mine'],
      ['a select of a few columns', 'select "Post"."title" from "public"."posts" as "Post"'],
    ])('is avoided: a table in %s', async (_, sql) => {
      await start();
      const page = await site.stored(() => db.run(sql));
      await db.run(`with changed as (${WRITE} returning id) select 1 where false`);
      expect(await page.value()).toEqual([{ title: 'new' }]);
    });

    test('is avoided: a header with too many tags', async () => {
      const names = Array.from({ length: 70 }, (_, index) => `t${index}`);
      const cdn = recorder({ header: 'Labels' });
      configureCaches({ default: { backend: 'memory://', cdn } });
      await start(names.map((name) => `create table ${name} (id int);`).join(''));
      const page = await site.stored(() => db.run(`select from ${names.join()}`));
      const labels = labelsIn((await page.get()).reply.headers.labels);
      expect(labels.length).toBeLessThan(60);
      cdn.calls.length = 0;
      await db.run('insert into t69 values (1)');
      await until(() => cdn.calls.flat().some((label) => labels.includes(label)));
      expect(await page.isHit()).toBe(false);
    });

    test('is avoided: no expiry after the database has restarted', async () => {
      const posts = await start();
      await postgres.server.kill();
      await until(() => postgres.server.start().catch(() => {}));
      await until(() => db.read('authors').catch(() => {}));
      await posts.stored();
      await db.write('posts', 'new');
      expect(await posts.value()).toBe('new');
    });
  });
});
