// Redis under Sentinel, and a plain redis:// URL for a server that is in cluster mode.
import { Redis } from 'ioredis';
import { cachePage, createCache, expireTags } from 'cachepage';
import { endAfterEach } from '../../../support/backends';
import { quickCli } from '../../../support/cli';
import { site, until } from '../../../support/http';
import { runNode } from '../../../support/processes';
import { describeStores, describeWith } from '../../../support/stores';
import { command, startOneShardCluster, startSentinel } from '../../../support/topologies';

const later = endAfterEach();
const open = (backend, more = {}) => later(createCache({ backend, deadline: 20, onError() {}, ...more }));
const check = (url) => quickCli(['check', '--cache', `${url}?deadline=20`]);

describeWith(['redis-server'], 'under Sentinel', () => {
  let group;
  beforeAll(async () => void (group = await startSentinel()));
  afterAll(() => group?.stop());
  const subscribers = async () =>
    (await command(group.sentinel, 'client', 'list')).match(/ sub=1 /g)?.length ?? 0;

  test("the app's client is warned of only if it would miss a failover", () => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    for (const options of [{}, { ...group.options, failoverDetector: true }, group.options])
      open(new Redis({ ...options, lazyConnect: true }));
    expect(warn.mock.calls).toEqual([
      [expect.stringContaining('failoverDetector: true'), 'CacheStoreWarning'],
    ]);
  });

  test.each([
    ['up', 'true'],
    ['down', 'false'],
  ])('a script ends by itself while the Sentinel is %s', async (state, stored) => {
    if (state === 'down') await group.sentinel.kill();
    const config = JSON.stringify({ backend: 'redis://site', options: group.options, deadline: 20 });
    const script = `require('./dist').createCache(${config}).set('k', 1).then((stored) => console.log(stored))`;
    const result = await runNode(['-e', script]);
    if (state === 'down') await group.sentinel.start();
    expect(result).toMatchObject({ code: 0, stdout: `${stored}\n` });
  });

  test('an idle process makes good an expiry that a failover has lost, though the Sentinel has restarted', async () => {
    const cache = open('redis://site', { options: group.options });
    await cache.set('k', 'old', { tags: ['t'] });
    await until(subscribers);
    await group.sentinel.kill();
    expect(await cache.get('k')).toBe('old');
    await group.sentinel.start();
    await until(async () => (await cache.get('k'), subscribers()));

    expect(await cache.get('k')).toBe('old');
    // The replica takes no more from the primary, as in the last second before a failover is announced.
    await command(group.primary, 'wait', 1, 10_000);
    await command(group.replica, 'config', 'set', 'masterauth', 'wrong');
    await command(group.primary, 'client', 'kill', 'type', 'replica');
    await expireTags('t', { cache });
    const promoted = open(group.replica.url);
    expect(await promoted.get('k')).toBe('old');

    await group.failOver();
    await until(async () => (await promoted.get('k')) === undefined);
    await until(async () => (await cache.set('k', 'new')) && (await promoted.get('k')) === 'new');
  }, 60_000);
});

describeWith(['redis-server'], 'a cluster of one shard', () => {
  test("caches pages through redis:// and through the app's plain client, and passes the check", async () => {
    const { url } = later(await startOneShardCluster());
    for (const backend of [url, later(new Redis(url), 'disconnect')]) {
      const onError = jest.fn();
      const cache = open(backend, { onError });
      const { get } = await site(cachePage(60, { cache, tags: ['t'] }));
      await until(async () => (await get()).cache.startsWith('hit'));
      await expireTags('t', { cache });
      expect((await get()).cache).toMatch(/^fwd/);
      await cache.clear();
      expect(onError).not.toHaveBeenCalled();
    }
    expect(await check(url)).toMatchObject({ code: 0 });
  });
});

describeStores(['Redis Cluster'], (store) => {
  test('redis:// for one node of several is told to use redis+cluster://, by an error and by check', async () => {
    const [{ url }] = store.server.members;
    await expect(open(url).deleteMany([...'abcdefghijklmnop'])).rejects.toThrow('use redis+cluster://');
    expect(await check(url)).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('use redis+cluster://'),
    });
    expect(await check(store.server.url)).toMatchObject({ code: 0 });
  });
});
