// What `cachepage check` notices, and what the commands leave behind when root runs them.
import fs from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { cachePage, createCache } from 'cachepage';
import { endAfterEach } from '../../support/backends';
import { quickCli } from '../../support/cli';
import { site, until } from '../../support/http';
import { inMatrix } from '../../support/matrix';
import { tempDir } from '../../support/servers';
import { describeStores, describeWith } from '../../support/stores';

const later = endAfterEach();
const cli = (url, ...args) => quickCli([...args, '--cache', url]);

describeStores(['Redis'], (store) => {
  test.each([
    ['0', 'allkeys-lru', 0, /^ok .*\nwarning .*no memory limit.*\n$/],
    ['50mb', 'noeviction', 0, /^ok .*\nwarning .*noeviction.*\n$/],
    ['1', 'noeviction', 1, /^FAILED .*OOM.*\nwarning .*noeviction.*\n$/],
    ['50mb', 'allkeys-lru', 0, /^ok .*\n$/],
  ])('check with maxmemory %s and %s', async (size, policy, code, output) => {
    const admin = later(new Redis(store.server.url), 'disconnect');
    await admin.config('SET', 'maxmemory', size);
    await admin.config('SET', 'maxmemory-policy', policy);
    expect(await cli(store.server.url, 'check')).toMatchObject({
      code,
      stdout: expect.stringMatching(output),
    });
  });

  test.each([
    ...inMatrix(['get', 'mget', 'set', 'del', 'eval', 'scan', 'unlink'], ['eval']).map((command) => [
      `~* +@all -${command}`,
    ]),
    ['~cp:* +@all'],
  ])('check fails a user who has only %s', async (rules) => {
    const admin = later(new Redis(store.server.url), 'disconnect');
    await admin.acl('SETUSER', 'ann', 'reset', 'on', '>secret', ...rules.split(' '));
    const result = await cli(store.server.url.replace('//', '//ann:secret@'), 'check');
    expect(result).toMatchObject({ code: 1, stdout: expect.stringMatching(/^FAILED .*(NOPERM|can't run)/) });
  });

  test("check leaves the cache's entries, and none of its own", async () => {
    const admin = later(new Redis(store.server.url), 'disconnect');
    await admin.flushall();
    await store.open({ keyPrefix: '' }).set('k', 1);
    const before = await admin.keys('*');
    expect([(await cli(store.server.url, 'check')).code, await admin.keys('*')]).toEqual([0, before]);
  });

  test("check fails a write that misses the app's deadline", async () => {
    await later(new Redis(store.server.url), 'disconnect').client('PAUSE', 20_000, 'WRITE');
    const stdout = expect.stringMatching(/^FAILED .*deadline of 500 ms/);
    expect(await cli(store.server.url, 'check')).toMatchObject({ code: 1, stdout });
  });
});

// Only root can give a file to another user.
const asRoot = process.geteuid?.() === 0 ? describe : describe.skip;

asRoot('as root, in a directory that another user owns', () => {
  const NOBODY = 65_534;
  let dir;
  beforeEach(() => fs.chownSync((dir = tempDir()), NOBODY, NOBODY));
  afterEach(() => fs.rmSync(dir, { recursive: true }));

  async function expireAndCheck(url) {
    const cache = createCache({ backend: url, deadline: 20 });
    const app = await site(cachePage(60, { cache }));
    await until(async () => (await app.get()).cache.startsWith('hit'));
    expect((await cli(url, 'expire', '/', '--tag', 't')).code).toBe(0);
    const names = fs.readdirSync(dir, { recursive: true });
    expect(names.filter((name) => fs.statSync(join(dir, name)).uid !== NOBODY)).toEqual([]);
    expect((await cli(url, 'check')).stdout).toMatch(/\nwarning .* belongs to user 65534/);
    await cache.close();
    return names;
  }

  test('files keep that owner', async () => {
    expect((await expireAndCheck(`file://${dir}/new/cache`)).length).toBeGreaterThan(3);
  });

  describeWith(['SQLite'], 'SQLite', () => {
    test('the database, its log and its index keep that owner', async () => {
      const url = `sqlite://${dir}/new/cache.db`;
      await cli(url, 'createcachetable');
      expect((await expireAndCheck(url)).sort()).toEqual([
        'new',
        'new/cache.db',
        'new/cache.db-shm',
        'new/cache.db-wal',
      ]);
    });
  });
});

test('expire makes no directory, which might then belong to the wrong user', async () => {
  const dir = tempDir();
  expect([(await cli(`file://${dir}/cache`, 'expire', '/')).code, fs.readdirSync(dir)]).toEqual([1, []]);
  fs.rmSync(dir, { recursive: true });
});
