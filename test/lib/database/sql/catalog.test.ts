import fc from 'fast-check';
import { Catalog, MAX_LENGTH } from '../../../../lib/database/sql/catalog';
import { inMatrix } from '../../../support/matrix';

const DIALECTS = ['postgres', 'mysql', 'sqlite'];
const tables = (...names) => names.map((name) => ({ name, kind: 'table' }));
const key = (table, parent, rules) => ({ table, columns: ['ref'], parent, parentColumns: ['id'], ...rules });

const SCHEMA = {
  relations: [
    ...tables(
      'Posts',
      'authors',
      'comments',
      'sessions',
      'audit',
      'order',
      'program',
      'stats_1',
      'x'.repeat(63),
    ),
    { name: 'stats', kind: 'table', children: ['stats_1'] },
    { name: 'remote', kind: 'foreign' },
  ],
  foreignKeys: [key('comments', 'posts', { onDelete: 'cascade', onUpdate: 'cascade' })],
  triggers: [
    { table: 'sessions', on: ['delete'], isBefore: false, body: "insert into audit values (nextval('s'))" },
  ],
  routines: [
    { name: 'native', body: null },
    { name: 'lookup', body: null, isReadOnly: true },
    { name: 'ticket', body: "select nextval('s')" },
  ],
};

function effectsOf(text, { dialect = 'postgres', ignore = [] } = {}) {
  const isIgnored = (name, column) => ignore.includes(column ? `${name}.${column}` : name);
  return new Catalog(dialect, SCHEMA, isIgnored).effectsOf(text);
}

describe('a text is cut by its dialect', () => {
  test.each([
    ['postgres', "select '\\'; table posts /* /* */ authors */ -- comments", 2],
    ['postgres', "select E'\\'; authors', $a$ $$ ; comments $a$, a$b$ from posts", 1],
    ['postgres', 'select 1 # 2 from "Posts" order by 1;;', 1],
    ['postgres', "values (1), (-2, 'a)''', null), (3 --)'\n), ((table posts)), ($1); select 1", 2],
    ['mysql', "select 'a\\'; authors', 1--1 from `posts` # comments", 1],
    ['mysql', 'select /* /* authors */ 2*/* comments */3 /*!50000 from posts */', 1],
    [
      'mysql',
      'create procedure p() begin if a then case b when 1 then do 1; end case; end if; end; table posts',
      2,
    ],
    ['sqlite', "select '\\', :authors from [posts] /* comments", 1],
    ['sqlite', 'create trigger t after insert on authors begin select 1; end; select * from posts', 2],
  ])('%s: %s', (dialect, text, count) => {
    const effects = effectsOf(text, { dialect });
    expect([effects.length, effects.flatMap(({ reads }) => reads)]).toEqual([count, ['posts']]);
    expect(effects.filter(({ unfollowed }) => unfollowed)).toEqual([]);
  });

  test('a long name is cut short as PostgreSQL cuts it', () => {
    expect(effectsOf(`table ${'x'.repeat(70)}`)).toMatchObject([{ reads: ['x'.repeat(63)] }]);
  });

  test.each(DIALECTS)('%s: no text makes the reader throw', (dialect) => {
    const words = `select from join update set delete insert into create function table copy call do begin end case
      savepoint release rollback to as on duplicate key merge or language posts ( ) [ ] , ; . ' " \` $$ /* */ -- \\`;
    const catalog = new Catalog(dialect, SCHEMA);
    const texts = fc.array(fc.constantFrom(...words.split(/\s+/)), { maxLength: 25, size: 'max' });
    fc.assert(
      fc.property(texts, (parts) => Array.isArray(catalog.effectsOf(parts.join(' ')))),
      { numRuns: inMatrix(5000, 500) },
    );
  });
});

describe('a statement', () => {
  test.each([
    ['select * from posts for update of posts skip locked', { writes: [], writesAll: false }],
    [
      'select replace(a, b, c), p.update, "delete" from posts p for no key update',
      { writes: [], writesAll: false },
    ],
    [
      'select extract(day from at), a is not distinct from b from posts, unnest(c)',
      { hasUnknownName: false },
    ],
    [
      'with recursive w(a) as (select 1) select * from w, pg_class, information_schema.tables',
      { unfollowed: undefined },
    ],
    ['select * from posts p join authors a on true, missing', { hasUnknownName: true, writesAll: false }],
    ['insert into missing values (1)', { hasUnknownName: true, writesAll: true }],
    ['call missing()', { hasUnknownName: true, writesAll: true }],
    ['update posts set title = 1', { writes: ['posts'], isPlain: true }],
    ['update posts set title = 1, id = 2', { writes: ['posts', 'comments'], isPlain: true }],
    ['delete from sessions', { writes: ['sessions', 'audit'], isPlain: false, nextval: false }],
    [
      'with d as (delete from authors) update posts set a = 1',
      { writes: ['authors', 'posts'], isPlain: false },
    ],
    ['update authors set a = 1, "B" = 2', { columns: ['authors.a', 'authors.b'] }],
    ['update posts set id = 2', { columns: [] }],
    ['insert into program values (1)', { writes: ['program'], writesAll: false }],
    ['(select * from posts) for update nowait', { writes: [], writesAll: false }],
    ['select ticket()', { nextval: true, writes: [] }],
    ['select native from posts', { unfollowed: undefined }],
    ['select native()', { unfollowed: 'native', writesAll: true }],
    ['select lookup()', { unfollowed: 'lookup', writesAll: false }],
    ["select query_to_xml('table posts', true, true, '')", { unfollowed: 'query_to_xml' }],
    ['execute plan(1)', { writesAll: true }],
    ["commit prepared 'a'", { writesAll: true, control: undefined }],
    ["do language plperl 'x'", { writesAll: true }],
    ['select * from posts where id in ($1)', { couldBeBatch: true }],
    ['select * from posts where id = any($1)', { couldBeBatch: true }],
    ['select * from posts where (a = 1 and b = 2) or (a = 3 and b = 4)', { couldBeBatch: true }],
    ['select * from posts where id in (select 1) and a not in (1)', { couldBeBatch: false }],
    [
      'create table if not exists posts (a int references authors on delete cascade)',
      { changesSchema: true, writes: [] },
    ],
    [
      'alter table authors alter a type int using 0',
      { changesSchema: true, writes: ['authors'], writesAll: false },
    ],
    ['select * into copied from posts', { changesSchema: true }],
  ])('%s', (text, expected) => expect(effectsOf(text)).toMatchObject([expected]));

  test.each([
    ['update posts set views = views + 1 where id in (1, 2)', { writes: [], reads: ['posts'] }],
    ['update posts set views = case when a then 1 else 2 end, title = 1', { writes: ['posts'] }],
    ['insert into posts values (1) on conflict (id) do update set views = 1', { writes: ['posts'] }],
    ['delete from sessions', { writes: ['audit'] }],
    ['update stats set n = (select n from stats)', { writes: [], reads: [] }],
    ['select native() from remote', { unfollowed: undefined, writesAll: false }],
  ])('with ignore: %s', (text, expected) => {
    const ignore = ['posts.views', 'sessions', 'stats', 'native', 'remote'];
    expect(effectsOf(text, { ignore })).toMatchObject([expected]);
  });

  test("is followed into a function that its own text defines, as Sequelize's findOrCreate does", () => {
    const effects =
      effectsOf(`create or replace function pg_temp.testfunc(out response "authors") returns record as
      $f$ begin insert into "authors" values (1) returning * into response; end $f$ language plpgsql;
      select (testfunc.response).* from pg_temp.testfunc(); drop function if exists pg_temp.testfunc();`);
    const quiet = { changesSchema: false, writesAll: false };
    expect(effects).toMatchObject([quiet, { ...quiet, writes: ['authors'] }, quiet]);
  });
});

describe('without a catalog', () => {
  test.each([
    ['postgres', 'BEGIN', { kind: 'begin' }],
    ['postgres', 'start transaction isolation level repeatable read', { kind: 'begin', snapshot: true }],
    ['postgres', 'end work and chain', { kind: 'commit', chain: true }],
    ['postgres', 'abort and no chain', { kind: 'rollback', chain: false }],
    ['postgres', 'rollback transaction to savepoint "A-1"', { kind: 'rollback to', name: 'a-1' }],
    [
      'postgres',
      'set transaction isolation level read committed',
      { kind: 'isolation', snapshot: false, session: false },
    ],
    [
      'postgres',
      "set default_transaction_isolation = 'serializable'",
      { kind: 'isolation', snapshot: true, session: true },
    ],
    ['postgres', 'truncate posts', undefined],
    ['mysql', 'truncate posts', { kind: 'commit', chain: false }],
    ['mysql', 'create temporary table t (a int)', undefined],
    ['mysql', 'set names utf8, @@autocommit = 0', { kind: 'autocommit', on: false }],
    ['mysql', 'set autocommit = @saved', { kind: 'unknown' }],
    ['sqlite', 'release `\t_bs3.\t`', { kind: 'release', name: '\t_bs3.\t' }],
  ])('%s: %s is read for its transaction', (dialect, text, control) => {
    expect(new Catalog(dialect).effectsOf(text).map((effects) => effects.control)).toEqual([control]);
  });

  test.each(['select * from posts', 'select f()', 'delete from posts'])('%s cannot be followed', (text) => {
    expect(new Catalog('postgres').effectsOf(text)).toMatchObject([{ unfollowed: expect.any(String) }]);
  });
});

describe('the cost', () => {
  test('a text up to the limit is read, and a longer one counts as a write to every table', () => {
    const insertOf = (length) => `insert into authors values ('`.padEnd(length - 2, "''x") + "')";
    expect(effectsOf(insertOf(MAX_LENGTH - 3))).toMatchObject([{ writes: ['authors'], writesAll: false }]);
    expect(effectsOf(insertOf(MAX_LENGTH + 1))).toMatchObject([
      { writesAll: true, control: { kind: 'unknown' } },
    ]);
  });

  test('a text is remembered, until many others have come', () => {
    const catalog = new Catalog('postgres', SCHEMA);
    const first = catalog.effectsOf('table posts');
    expect(catalog.effectsOf('table posts')).toBe(first);
    for (let id = 0; id < 10_000; id++) catalog.effectsOf(`select c${id}`);
    expect(catalog.effectsOf('table posts')).not.toBe(first);
  });

  test.each(['postgres', 'mysql'])('%s: texts that differ only in values are read once', (dialect) => {
    const catalog = new Catalog(dialect, SCHEMA);
    const read = (id, title) =>
      catalog.effectsOf(`select * from "Posts" where id=${id} and title = '${title}';`);
    expect(read(10, 'one')).toBe(read(1234, 'a "b" 22'));
  });

  test.each(['postgres', 'mysql'])('%s: values are left out with no change to the effects', (dialect) => {
    const parts = `from,join,posts,authors, 12,é12,12é,stats_1,"stats 12",\`stats 12\`,',",\`,e,$1,$$,\\,--,(,),;, , `;
    const relations = [...SCHEMA.relations, ...tables('stats 12', 'é12', '12é')];
    const catalog = new Catalog(dialect, { ...SCHEMA, relations });
    const texts = fc.array(fc.constantFrom(...parts.split(',')), { maxLength: 12, size: 'max' });
    // A text with a comment is read as it stands.
    const check = (words, glue) => {
      const text = `select * from ${words.join(glue)}`;
      expect(catalog.effectsOf(text)).toEqual(catalog.effectsOf(`/**/${text}`));
    };
    fc.assert(fc.property(texts, fc.constantFrom('', ' '), check), { numRuns: inMatrix(3000, 300), seed: 1 });
  });

  test.each([
    ['select "public"."posts"."id" from "public"."posts"', true],
    ['select `main`.`posts`.`id` from `main`.`posts`', true],
    ['select "t0"."id" from "public"."posts" as "t0" where ("t0"."id" = ? and 1=1)', true],
    ['select "posts"."id" from "public"."posts" where 1=1 and id = 1', false],
  ])("a read in Prisma's style may run for another request: %s", (text, couldBeBatch) => {
    expect(effectsOf(text, { dialect: 'sqlite' })).toMatchObject([{ couldBeBatch }]);
  });

  test('a statement looks at as much of 2,000 tables as of 20', () => {
    function looks(count) {
      let seen = 0;
      const counted = (item) => new Proxy(item, { get: (target, name) => (seen++, target[name]) });
      const relations = tables(...Array.from({ length: count }, (_, at) => `t${at}`)).map(counted);
      const catalog = new Catalog('postgres', { ...SCHEMA, relations });
      seen = 0;
      catalog.effectsOf('update t1 set a = (select a from t2)');
      return seen;
    }
    expect(looks(20)).toBeGreaterThan(0);
    expect(looks(2000)).toBe(looks(20));
  });

  test('a cascade is followed through 20,000 tables', () => {
    const names = Array.from({ length: 20_000 }, (_, at) => `t${at}`);
    const foreignKeys = names.map((name, at) => key(name, names.at(at - 1), { onDelete: 'cascade' }));
    const catalog = new Catalog('postgres', { ...SCHEMA, relations: tables(...names), foreignKeys });
    expect(catalog.effectsOf('delete from t0')[0].writes).toHaveLength(names.length);
  });
});
