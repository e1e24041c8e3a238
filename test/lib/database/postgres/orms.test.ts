// Real ORMs at their defaults, in a process of their own. They are installed by `npm ci --prefix test/orms`.
import { fork } from 'node:child_process';
import { join } from 'node:path';
import pg from 'pg';
import { cookiesOf, send, times, until } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { ROOT } from '../../../support/processes';
import { firstMessage } from '../../../support/servers';
import { describeStores, describeWith } from '../../../support/stores';
import { usePostgres } from './harness';

const ORMS = 'plain callbacks cursors dataloader knex sequelize typeorm drizzle kysely prisma'.split(' ');

const SCHEMA = `create table authors (id int primary key, name text);
  create table notes (id int primary key, title text, author_id int references authors on delete cascade)`;
const ROWS = `truncate authors cascade;
  insert into authors select id, 'author ' || id from generate_series(0, 50) id;
  insert into notes select id, 'old', id from generate_series(0, 50) id`;

describeWith(['postgres', 'test/orms'], 'pages follow the database', () => {
  let child, port, admin;
  afterAll(() => (child?.kill('SIGKILL'), admin?.end()));
  const postgres = usePostgres();

  beforeAll(async () => {
    admin = new pg.Client(postgres.url);
    await admin.on('error', () => {}).connect();
    await admin.query(SCHEMA);
    child = fork(join(ROOT, 'test/orms/site.js'), [postgres.url], { execArgv: ['--no-warnings'] });
    port = await firstMessage(child);
    // The session's table is made now, and not during a test.
    await post('visit');
  }, 60_000);

  async function post(path, body = {}, headers = {}) {
    const reply = await send(
      port,
      'POST',
      `/${path}`,
      { 'content-type': 'application/json', ...headers },
      JSON.stringify(body),
    );
    expect([reply.status, reply.status === 200 || reply.text]).toEqual([200, true]);
    return reply;
  }
  const get = (path) => send(port, 'GET', path);
  const isHit = (reply) => reply.cache.startsWith('hit');
  const fifty = (operation) => times(50, (id) => get(`/${operation}/${id}`));

  async function storeFifty(operation) {
    await until(async () => (await post('flush'), (await fifty(operation)).every(isHit)), 'fifty hits');
  }

  test('through Prisma, when two requests look into different tables in one tick', async () => {
    await admin.query(ROWS);
    await post('setup', { orm: 'prisma', cache: { backend: 'memory://' } });
    await until(async () => isHit(await get('/author/50')));
    const both = (headers) =>
      Promise.all(['/note/1', '/author/1'].map((path) => send(port, 'GET', path, headers)));
    await both({ paired: 'yes' });
    await post('flush');
    expect((await both()).map(isHit)).toEqual([true, true]);

    await post('removeAuthor', { value: 1 });
    expect((await both()).map(({ text }) => text)).toEqual(['gone', 'gone']);
  }, 90_000);

  describeStores(inMatrix(['memory', 'Redis']), (store) => {
    test.each(inMatrix(ORMS, ['knex']))(
      'through %s, with 50 requests at once on a pool of two',
      async (orm) => {
        await admin.query(ROWS);
        await post('setup', { orm, cache: store.config() });
        await until(async () => isHit(await get('/author/50')));
        await storeFifty('note');

        const cookie = cookiesOf(await post('visit'));
        expect((await post('visit', {}, { cookie })).text).toBe('2');
        expect((await fifty('note')).filter(isHit)).toHaveLength(50);

        await post('retitle', { value: 'new' });
        expect((await fifty('note')).map(({ text }) => text)).toEqual(Array(50).fill('new'));
        expect(isHit(await get('/author/50'))).toBe(true);

        await storeFifty('note');
        await post('removeAuthor', { value: 7 });
        expect([(await get('/note/7')).text, (await get('/note/8')).text]).toEqual(['gone', 'new']);
      },
      90_000,
    );
  });
});
