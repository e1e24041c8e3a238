import { Pool } from 'pg';
import { cachePage, expirePage } from 'cachepage';
import { quickCli } from '../../../support/cli';
import { site, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { describeStores } from '../../../support/stores';

describeStores(['SQLite', 'PostgreSQL'], (store) => {
  const create = (query, ...flags) =>
    quickCli(['createcachetable', '--cache', `${store.server.url}?${query}`, ...flags]);

  test('a missing table is an error that gives the command, which makes it once', async () => {
    const onError = jest.fn();
    const open = () => store.open({ table: 'select', onError });
    const dry = await create('table=select', '--dry-run');
    expect(dry.stdout).toContain('CREATE TABLE IF NOT EXISTS "select"');
    expect(await open().get('k')).toBeUndefined();
    expect(onError.mock.calls[0][0].message).toMatch(
      /table select does not exist. Run: npx cachepage createcachetable --cache '.+table=select'/,
    );
    await expect(open().delete('k')).rejects.toThrow('createcachetable');

    expect((await create('table=select')).stdout).toContain('Created');
    await open().set('k', 1);
    expect(await create('table=select')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('already exists'),
    });
    expect(await open().get('k')).toBe(1);
  });

  test.each(inMatrix(['t";DROP TABLE cachepage;--', "t' OR 1", 'a.b.c', '']))(
    'the table name %j is refused',
    async (table) => {
      expect(() => store.open({ table })).toThrow('table must be a name');
      expect((await create(`table=${encodeURIComponent(table)}`)).code).toBe(2);
    },
  );
});

describeStores(['SQLite'], (store) => {
  test("the user's database works, and stays open", async () => {
    const Database = process.getBuiltinModule?.('node:sqlite')?.DatabaseSync ?? require('better-sqlite3');
    const database = new Database(store.server.url.replace('sqlite://', ''));
    const cache = store.open({ backend: database });
    await cache.set('k', 1);
    await cache.close();
    expect([await store.open().get('k'), await cache.incr('k')]).toEqual([1, 2]);
    database.exec("UPDATE cachepage SET value = 'not bytes'");
    expect(await cache.get('k')).toBeUndefined();
    database.close();
  });
});

describeStores(['PostgreSQL'], (store) => {
  test('entries come from the read pool, and a replica that lags cannot undo an expiry', async () => {
    const primary = new Pool({ connectionString: store.server.url });
    const replica = new Pool({ connectionString: store.server.url, options: '-c search_path=lagging' });
    const catchUp = () =>
      primary.query(
        'DROP SCHEMA IF EXISTS lagging CASCADE; CREATE SCHEMA lagging; CREATE TABLE lagging.cachepage AS TABLE cachepage',
      );
    await catchUp();
    const cache = store.open({ backend: primary, readPool: replica, onError() {} });
    const app = await site(cachePage(60, { cache }));
    await cache.set('n', 1);
    expect([await cache.get('n'), await cache.incr('n')]).toEqual([undefined, 2]);

    const { text } = await until(() =>
      catchUp()
        .then(() => app.get())
        .then((reply) => reply.cache === 'hit' && reply),
    );
    expect(await cache.get('n')).toBe(2);
    await expirePage('/', { cache: store.open() });
    expect((await app.get()).text).not.toBe(text);
    await Promise.all([primary.end(), replica.end()]);
  });
});
