import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { send, sleep, times, until } from '../../../support/http';
import { runNode, worker } from '../../../support/processes';
import { tempDir } from '../../../support/servers';
import { describeStores, SHARED } from '../../../support/stores';

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

describeStores(SHARED, (store) => {
  async function fourProcesses() {
    const workers = await times(4, () => worker(store.config()));
    return (...task) => Promise.all(workers.map(({ call }) => call(...task)));
  }

  test('4 processes count to exactly 1,000, one add wins, one computes, and a lock is never held twice', async () => {
    const [cache, all, dir] = [store.open(), await fourProcesses(), tempDir()];
    await cache.set('n', 0);
    expect(new Set((await all('count', 'n', 250)).flat()).size).toBe(1000);
    expect(await cache.get('n')).toBe(1000);

    expect((await all('add', 'prize', 10)).flat().filter(Boolean)).toHaveLength(1);
    expect([new Set(await all('compute', 'slow')).size, sum(await all('renders'))]).toEqual([1, 1]);
    expect((await all('takeTurns', join(dir, 'inside'), 10)).flat()).toHaveLength(40);
    rmSync(dir, { recursive: true });
  }, 60_000);

  test('the lock of a holder that dies is free by its timeout, and no sooner', async () => {
    const [cache, holder] = [store.open(), await worker(store.config())];
    await holder.call('holdLock', 1.5);
    holder.child.kill('SIGKILL');
    await expect(cache.lock('job', { blocking: false }, () => 1)).rejects.toMatchObject({
      code: 'CACHEPAGE_LOCKED',
    });
    await sleep(1520);
    expect(await cache.lock('job', { blocking: false }, () => 'free')).toBe('free');
  });

  test('4 processes refresh a stale page with 1 render, and a purge in one reaches all', async () => {
    const all = await fourProcesses();
    const renders = async () => sum(await all('renders'));
    for (const [index, staleWhileRevalidate] of [0, 60].entries()) {
      const ports = await all('serve', { timeout: 3, staleWhileRevalidate, maxWait: 20 });
      const get = (port) => send(port, 'GET', `/${index}`, { host: 'site.test' });
      const everywhere = async () =>
        new Set((await times(20, (n) => get(ports[n % 4]))).map(({ text }) => text));
      const { text: old } = await get(ports[0]);
      await sleep(3050);
      const before = await renders();
      expect((await everywhere()).has(old)).toBe(staleWhileRevalidate > 0);
      const { text: fresh } = await until(() =>
        get(ports[1]).then((reply) => reply.cache === 'hit' && reply),
      );
      expect([await everywhere(), (await renders()) - before]).toEqual([new Set([fresh]), 1]);

      await (await worker(store.config())).call('expirePage', `/${index}`);
      expect((await everywhere()).has(fresh)).toBe(false);
    }
  }, 60_000);

  test('a script that has used the cache finishes its work, and exits without close()', async () => {
    const script = `const cache = require('cachepage').createCache(${JSON.stringify(store.config())});
      cache.set('k', 'done').then(() => cache.get('k')).then(console.log);`;
    expect(await runNode(['-e', script])).toEqual({ code: 0, stdout: 'done\n', stderr: '' });
  });
});
