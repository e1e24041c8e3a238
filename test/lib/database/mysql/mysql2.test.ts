import { once } from 'node:events';
import mysql from 'mysql2';
import promises from 'mysql2/promise';
import { watchDatabase } from 'cachepage';
import { times, until } from '../../../support/http';
import { startMariadb } from '../../../support/mariadb';
import { CROWD, inMatrix } from '../../../support/matrix';
import { describeWith } from '../../../support/stores';
import { databaseContract, sqlOperations, sqlTransaction, TABLES } from '../contract';
import { databaseSite } from '../site';

const ORMS = '../../../orms/node_modules';

const SCHEMA = TABLES.map(
  (table) => `create table ${table} (id int primary key, title text, views int);
    insert into ${table} values (1, 'old', 0);`,
).join('');

describeWith(['mariadbd'], 'watchDatabase on MySQL', () => {
  let server, admin, login;
  const reset = () => admin.query(`drop database if exists site; create database site; use site; ${SCHEMA}`);

  beforeAll(async () => {
    server = await startMariadb();
    admin = await promises.createConnection({ ...server.login, multipleStatements: true });
    login = { ...server.login, database: 'site' };
  }, 120_000);
  afterAll(async () => {
    await admin?.end();
    await server?.stop();
  });

  describe.each(
    inMatrix([
      ['mysql2/promise', promises, 'query'],
      ['mysql2', mysql, 'execute'],
    ]),
  )('the contract, with %s', (_, driver, method) =>
    databaseContract({
      driver,
      async open() {
        await reset();
        const pool = promises.createPool({ ...login, connectionLimit: 2 });
        const on = (target) => async (sql) => (await target[method](sql))[0];
        return {
          ...sqlOperations(on(pool)),
          async begin() {
            const connection = await pool.getConnection();
            return sqlTransaction(on(connection), () => connection.release());
          },
          changeSchema: () => pool.query('create table extra (id int)'),
          close: () => pool.end(),
        };
      },
    }),
  );

  describe('with a watch', () => {
    let site, stop, reader, db, opened;
    function connect(options = {}) {
      opened.push(
        mysql.createConnection({ ...login, multipleStatements: true, ...options }).on('error', () => {}),
      );
      return opened.at(-1);
    }
    const pageOf = (sql) => site.stored(async () => (await reader.query(sql))[0]);

    async function start(setUp = '', options = {}) {
      if (setUp) await admin.query(setUp);
      stop = watchDatabase(mysql, options);
      site = await databaseSite();
      [reader, db] = [connect().promise(), connect().promise()];
      return [await pageOf('select * from posts'), await pageOf('select * from authors')];
    }

    beforeEach(() => ((opened = []), reset()));
    afterEach(() => {
      stop();
      for (const connection of opened) connection.destroy();
    });

    const USERS = `create table users (id int primary key); insert into users values (1);
      alter table posts add user int default 1, add foreign key (user) references users (id)`;

    test.each([
      [
        'an update of a join',
        '',
        "update sessions s join posts p using (id) set s.views = 1, p.title = 'new'",
      ],
      ['a delete from a join', '', 'delete p, s from sessions s, site.`posts` p where s.id = p.id'],
      ['an upsert', '', "insert ignore posts (id) values (1) on duplicate key update title = 'new'"],
      ['a replace', '', "replace low_priority posts set id = 1, title = 'new'"],
      [
        'a statement with a setting',
        '',
        "set statement lock_wait_timeout = 9 for update posts set title = 'new'",
      ],
      ['a truncate', '', 'truncate posts'],
      [
        'a comment that runs',
        '',
        "# it's\n/*!40101 update posts set title = 'new' */ -- ; delete from authors",
      ],
      ['escapes in strings', '', `select 'a\\'; delete from authors', "\\"", 1--1; delete from posts`],
      ['a view', 'create view titles as select title from posts', "update titles set title = 'new'"],
      ['a cascade', `${USERS} on delete cascade`, 'delete from users'],
      ['a key that is set to null', `${USERS} on delete set null`, 'replace into users values (1)'],
      [
        'a trigger',
        `create trigger t after delete on sessions for each row begin
          if true then set @a = 'a\\\\'; delete from posts; set @a = 'b\\\\'; end if; end`,
        'delete from sessions',
      ],
      ['a procedure', 'create procedure p() begin select 1; delete from posts; end', 'call site.p'],
      ['a function', 'create function f() returns int begin delete from posts; return 1; end', 'select f()'],
    ])('%s expires what it changed, and no more', async (_, setUp, write) => {
      const [posts, authors] = await start(setUp);
      const before = await posts.value();
      await db.query(write);
      expect(await posts.value()).not.toEqual(before);
      expect(await authors.isHit()).toBe(true);
    });

    test.each([
      ['commit', 'set autocommit = 0', 'delete from posts', 'commit'],
      ['autocommit = 1', 'set @@session.autocommit = off', 'delete from posts', 'set autocommit = 1'],
      ['a second begin', 'begin', 'delete from posts', 'start transaction'],
      ['a definition', 'begin', 'delete from posts', 'create table if not exists sessions (id int)'],
      ['a definition that fails', 'begin', 'delete from posts', 'create table sessions (id int)'],
      ['a lock', 'begin', 'delete from posts', 'lock tables sessions read'],
      ['a procedure', 'begin', 'delete from posts', 'call finish()'],
    ])('a transaction that is committed by %s expires its tables then', async (_, begin, write, commit) => {
      const [posts] = await start('create procedure finish() begin commit; start transaction; end');
      await db.query(begin);
      await db.query(write);
      expect(await posts.isHit()).toBe(true);
      await db.query(commit).catch((error) => expect(error.code).toBe('ER_TABLE_EXISTS_ERROR'));
      expect(await posts.value()).toEqual([]);
    });

    test('a transaction that a procedure left open expires its tables when it commits', async () => {
      const [posts] = await start('create procedure p() begin start transaction; delete from posts; end');
      await db.query('call p()');
      await posts.stored();
      await db.commit();
      expect(await posts.value()).toEqual([]);
    });

    test('a write to a table without transactions expires it at once, even if it fails', async () => {
      const [posts] = await start('alter table posts engine = MyISAM');
      await db.beginTransaction();
      await expect(db.query('insert into posts (id) values (2), (1)')).rejects.toThrow('Duplicate');
      expect(await posts.value()).toHaveLength(2);
    });

    test('a prepared statement is followed each time that it runs', async () => {
      await start();
      const [read, write] = [
        await reader.prepare('select title from posts'),
        await db.prepare('update posts set title = ?'),
      ];
      const posts = await site.stored(async () => (await read.execute([]))[0]);
      for (const title of ['new', 'newer']) {
        await write.execute([title]);
        expect(await posts.value()).toEqual([{ title }]);
      }
    });

    test('a statement that was prepared in SQL expires every table', async () => {
      const [posts] = await start();
      await db.query("prepare s from 'delete from posts'");
      await db.query('execute s');
      expect(await posts.value()).toEqual([]);
    });

    test('a write in a session without backslash escapes is not missed', async () => {
      const [posts] = await start();
      await db.query("set sql_mode = 'NO_BACKSLASH_ESCAPES'");
      await db.query("select ?; delete from posts; select ? -- '", ['a\\', 'b']);
      expect(await posts.value()).toEqual([]);
    });

    test("streams and nested callbacks on a busy pool are their own request's", async () => {
      await start();
      const pool = mysql.createPool({ ...login, connectionLimit: 2 });
      const ways = [
        (sql) => pool.query(sql).stream().toArray(),
        (sql) =>
          new Promise((done) => pool.query('select 1', () => pool.execute(sql, (_, rows) => done(rows)))),
        (sql) =>
          new Promise((done) =>
            pool.query('select 1').on('end', () => pool.query(sql, (_, rows) => done(rows))),
          ),
      ];
      const pages = await times(inMatrix(48, 12), (at) =>
        site.page(() => ways[at % 3](`select title from ${TABLES[at % 2]}`)),
      );
      await Promise.all(pages.map((page) => page.get()));
      await once(pool.query("update posts set title = 'new'"), 'result');
      const hits = await Promise.all(pages.map((page) => page.isHit()));
      await pool.promise().end();
      expect(hits).toEqual(pages.map((_, at) => at % 2 === 1));
    });

    test.each([
      ['timed out', (sql) => db.query({ sql, timeout: 20 }).catch(() => {})],
      ['lost its connection', (sql) => (db.connection.query(sql), db.connection.destroy())],
    ])('a write that %s is expired again after it has landed', async (_, abandon) => {
      const [posts] = await start();
      const blocker = connect().promise();
      await blocker.query('begin; select * from posts for update');
      await abandon("update posts set title = 'new'");
      await posts.stored();
      await blocker.rollback();
      await until(async () => (await posts.value())[0].title === 'new');
    });

    test('a page is not stored if it got no connection, or used a closed one', async () => {
      await start();
      const pool = promises.createPool({ ...login, user: 'nobody' });
      await db.end();
      const verdicts = [];
      for (const target of [pool, db])
        verdicts.push(await site.page(() => target.query('select 1').catch(() => [])).verdict());
      await pool.end();
      expect(verdicts).toEqual(['query-failed', 'query-failed']);
    });

    test('a page is not stored if it read in a snapshot that is older than its request', async () => {
      await start();
      await db.query('begin; select * from posts');
      expect(await site.page(() => db.query('select * from posts')).verdict()).toBe('uncommitted-read');
    });

    test.each([
      ['select, update', false],
      ['select, update, trigger', true],
    ])('a user with the privileges "%s" can tell what a write reaches: %s', async (privileges, canTell) => {
      const [, authors] = await start(`create or replace user app; grant ${privileges} on \`si_e\`.* to app`);
      const app = connect({
        user: 'app',
        rowsAsArray: true,
        nestTables: true,
        typeCast: () => 'cast',
      }).promise();
      await site.stored(() => app.query('select * from sessions'));
      await app.query("update posts set title = 'new'");
      expect(await authors.isHit()).toBe(canTell);
    });

    test('a page that read from a read-only server is not stored', async () => {
      await start();
      await admin.query('set global read_only = 1');
      try {
        const replica = connect({ database: undefined }).promise();
        const page = site.page(() => replica.query('select * from site.posts'));
        await until(async () => (await page.verdict()) === 'replica-read');
      } finally {
        await admin.query('set global read_only = 0');
      }
    });
  });

  describeWith(['test/orms'], 'under an ORM', () => {
    const ORM_SITES = {
      Knex() {
        const knex = require(`${ORMS}/knex`)({
          client: 'mysql2',
          connection: login,
          pool: { min: 0, max: 2 },
        });
        return {
          read: async (table) => (await knex(table).where({ id: 1 }).first()).title,
          write: (title) => knex.transaction((trx) => trx('posts').where({ id: 1 }).update({ title })),
          close: () => knex.destroy(),
        };
      },
      Sequelize() {
        const { Sequelize, DataTypes } = require(`${ORMS}/sequelize`);
        const sequelize = new Sequelize({
          ...login,
          username: 'root',
          dialect: 'mysql',
          logging: false,
          pool: { max: 2 },
        });
        for (const table of TABLES) sequelize.define(table, { title: DataTypes.TEXT }, { timestamps: false });
        return {
          read: async (table) => (await sequelize.model(table).findByPk(1)).title,
          write: (title) =>
            sequelize.transaction((transaction) =>
              sequelize.model('posts').upsert({ id: 1, title }, { transaction }),
            ),
          close: () => sequelize.close(),
        };
      },
    };

    test.each(inMatrix(Object.keys(ORM_SITES)))(
      `%s's pages depend on their own queries, with ${CROWD} at once`,
      async (name) => {
        await reset();
        const stop = watchDatabase(require(`${ORMS}/mysql2`));
        const [orm, site] = [ORM_SITES[name](), await databaseSite()];
        try {
          await site.stored(() => orm.read('sessions'));
          const pages = await times(CROWD, (at) => site.page(() => orm.read(TABLES[at % 2])));
          await Promise.all(pages.map((page) => page.get()));
          await site.post(async () => void (await orm.write("it's new")));
          const after = await Promise.all(pages.map((page) => page.get()));
          expect(after.map(({ value, isHit }) => [value, isHit])).toEqual(
            pages.map((_, at) => (at % 2 ? ['old', true] : ["it's new", false])),
          );
        } finally {
          stop();
          await orm.close();
        }
      },
    );
  });
});
