// A PostgreSQL server for one test file, with the tables of the contract.
import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { run } from '../../../support/processes';
import { findProgram, startPostgres } from '../../../support/servers';
import { sqlOperations, sqlTransaction, TABLES } from '../contract';

const tableSql = (table) => `create table ${table} (id int primary key, title text, views int default 0);
  insert into ${table} values (1, 'old');`;

/** Empties the database, and makes the contract's tables and whatever `more` defines. */
export const resetSql = (more = '') =>
  `drop schema public cascade; create schema public; ${TABLES.map(tableSql).join('')} ${more}`;

const rowsFrom = (client) => async (sql, values?) => (await client.query(sql, values)).rows;

export async function openPool(url, more = '', settings = {}) {
  const pool = new pg.Pool({ connectionString: url, max: 2, ...settings }).on('error', () => {});
  await pool.query(resetSql(more));
  return {
    ...sqlOperations(rowsFrom(pool)),
    pool,
    run: rowsFrom(pool),
    async begin() {
      const client = await pool.connect();
      return sqlTransaction(rowsFrom(client), () => client.release());
    },
    changeSchema: () => pool.query('create view answer as select 42'),
    close: () => pool.end(),
  };
}

/** Gives an object that has the server's members while the tests run. */
export function usePostgres() {
  const postgres = { server: undefined, url: undefined };
  beforeAll(async () => {
    postgres.server = await startPostgres();
    postgres.url = postgres.server.url;
  }, 60_000);
  afterAll(() => postgres.server?.stop());
  return postgres;
}

/** Runs a statement in another program. */
export async function elsewhere(url, sql) {
  const psql = join(realpathSync(findProgram('postgres')), '../psql');
  const args = ['--no-psqlrc', '--command', sql, url];
  expect(await run(psql, args)).toMatchObject({ code: 0, stderr: '' });
}
