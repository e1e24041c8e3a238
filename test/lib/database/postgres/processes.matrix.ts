// Random reads and writes in two processes that share a database and a store.
import { fork } from 'node:child_process';
import { join } from 'node:path';
import fc from 'fast-check';
import { mapLimit } from '../../../../lib/common/async';
import { endAfterEach } from '../../../support/backends';
import { send, until } from '../../../support/http';
import { firstMessage } from '../../../support/servers';
import { describeStores, describeWith } from '../../../support/stores';
import { openPool, usePostgres } from './harness';

const SEEDS = (process.env.SEEDS ?? '1').split(',').map(Number);
const TABLES = ['a', 'b', 'shaky'];
const VIEWS = ['page', 'value'];

const stepOf = (kinds, tables) =>
  fc.record({
    kind: fc.constantFrom(...kinds),
    table: fc.constantFrom(...tables),
    process: fc.nat(1),
    pause: fc.nat(8),
  });

// An unknown outcome is expired again and again, which would hide a fault on the other tables.
const step = fc.oneof(
  { weight: 20, arbitrary: stepOf(VIEWS, TABLES) },
  { weight: 4, arbitrary: stepOf(['plain', 'commit', 'rollback', 'savepoint'], TABLES) },
  { weight: 1, arbitrary: stepOf(['timeout', 'lostCommit', 'lostTransaction'], ['shaky']) },
);

describeWith(['postgres'], 'two processes', () => {
  const postgres = usePostgres();
  const later = endAfterEach();

  describeStores(['Redis', 'file'], (store) => {
    test.each(SEEDS)(
      "serve no old page once a write's response has arrived (seed %d)",
      async (seed) => {
        const schema = TABLES.map((table) => `create table ${table} as select 0 as n;`).join('');
        const db = later(await openPool(postgres.url, schema));
        const args = [postgres.url, JSON.stringify(store.config())];
        const children = [0, 1].map(() => later(fork(join(__dirname, 'writer.js'), args), 'kill'));
        const ports = await Promise.all(children.map(firstMessage));
        for (const port of ports)
          await until(async () => (await send(port, 'GET', `/page/a?${port}`)).cache.startsWith('hit'));

        const committed = { a: 0, b: 0, shaky: 0 };
        const stale = [];
        let hits = 0;
        async function take({ kind, table, process, pause }) {
          const [isRead, least] = [VIEWS.includes(kind), committed[table]];
          const reply = await send(ports[process], isRead ? 'GET' : 'POST', `/${kind}/${table}`, { pause });
          const n = Number(reply.text);
          if (reply.cache?.startsWith('hit')) hits++;
          if (isRead && !(n >= least))
            stale.push({ kind, table, least, shown: reply.text, cache: reply.cache });
          if (isRead) return;
          committed[table] = Math.max(committed[table], n);
          await take({ kind: VIEWS[pause % 2], table, process: 1 - process, pause });
        }
        await mapLimit(fc.sample(step, { seed, numRuns: 500, unbiased: true }), 5, take);

        expect(stale).toEqual([]);
        expect(hits).toBeGreaterThan(50);
        expect(Math.min(...Object.values(committed))).toBeGreaterThan(10);
        // The writes that were given up on have landed by now, or will, and the pages follow.
        for (const view of VIEWS) {
          await until(async () => {
            const [{ n }] = await db.run('select n from shaky');
            return (await send(ports[0], 'GET', `/${view}/shaky`)).text === String(n);
          });
        }
      },
      90_000,
    );
  });
});
