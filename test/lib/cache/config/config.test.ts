import { inspect } from 'node:util';
import { cache, caches, configureCaches, createCache, getCacheStats } from 'cachepage';
import { CacheUrl } from '../../../../lib/cache/config/url';
import { backendOf, watched } from '../../../support/backends';
import { stopClock } from '../../../support/http';
import { freePort } from '../../../support/servers';

test('the default cache is in memory, and follows configureCaches', async () => {
  await cache.set('k', 1);
  expect(await caches.get('default').get('k')).toBe(1);
  configureCaches({ default: 'dummy://', pages: 'simple://' });
  await cache.set('k', 1);
  expect(await cache.get('k')).toBeUndefined();
  expect(await cache.lock('job', () => cache.getOrSet('k', 2))).toBe(2);
  expect(() => caches.get('page')).toThrow(
    'unknown cache "page"; configureCaches has set up: default, pages',
  );
});

test('a bad configuration leaves the caches as they were', async () => {
  await cache.set('k', 1);
  expect(() => configureCaches({ default: 'memory://', other: 'nope://' })).toThrow(
    'configureCaches: other: ',
  );
  expect(await cache.get('k')).toBe(1);
});

test('one name is one memory store, and no name is a store of its own', async () => {
  await Promise.all([createCache('locmem://shared').set('k', 1), createCache('locmem://').set('k', 1)]);
  const urls = ['memory://shared/', 'locmem://other', 'locmem://'];
  expect(await Promise.all(urls.map((url) => createCache(url).get('k')))).toEqual([1, undefined, undefined]);
});

test('settings come from the URL in either spelling, and the object overrules it', async () => {
  stopClock(0);
  await createCache('locmem://spelling?timeout=1m&key_prefix=a%20b&version=2&cull_percentage=2').set('k', 1);
  const again = createCache({ backend: 'locmem://spelling?keyPrefix=a+b&version=9', version: 2 });
  expect((await again.getEntry('k')).expiresAt).toEqual(new Date(60_000));
});

test('memory is bounded by entries and by bytes, and the least recently used go first', async () => {
  const few = createCache('locmem://?max_entries=2');
  await few.setMany({ a: 1, b: 2 });
  await few.get('a');
  await few.set('c', 3);
  expect([...(await few.getMany(['a', 'b', 'c'])).keys()]).toEqual(['a', 'c']);
  const small = createCache('locmem://?max_size=10kb');
  await small.set('k', 'old');
  expect([await small.set('k', 'x'.repeat(20_000)), await small.get('k')]).toEqual([false, undefined]);
});

test.each([
  ['localhost:11211', 'must look like scheme://'],
  ['mongo://x', 'unknown scheme; the schemes are locmem, '],
  ['locmem://?timout=1', 'unknown setting "timout"'],
  ['locmem://?timeout=soon', 'timeout must be seconds'],
  ['locmem://?maxEntries=1&max_entries=2', 'maxEntries is given twice'],
  ['locmem://?max_entries=0', 'maxEntries must be a whole number from 1'],
  ['locmem://?version=1.5', 'version must be a whole number'],
  ['locmem://?deadline=0', 'deadline must be a duration above zero'],
  ['memcached://', 'it names no server'],
  ['memcached://127.0.0.1:99999', 'a port from 1 to 65535'],
  ['memcached://::1', '[IPv6]:port'],
  ['memcached://user@127.0.0.1', 'a login must be user:password'],
  ['redis://127.0.0.1/one', 'the number of a database'],
  ['redis://127.0.0.1:1;127.0.0.1:2', 'use redis+cluster://'],
  ['redis://127.0.0.1/1?db=2', 'the path and db name different databases'],
  ['redis+cluster://127.0.0.1?db=2', 'a cluster has only database 0'],
  ['redis://127.0.0.1?family=5', 'family must be 4, 6, or 0'],
  ['postgres://127.0.0.1/db?connect_timeout=soon', 'connect_timeout must be a whole number'],
  ['locmem://?db=1', 'unknown setting "db"'],
  ['file://relative/dir', 'it needs an absolute path'],
  ['postgres://127.0.0.1/db?table=t;drop table t', 'table must be a name of letters'],
  ['postgres://127.0.0.1/db?sslmod=require', 'unknown setting "sslmod"'],
  [{ backend: {} }, 'backend must be a URL, a client'],
  [{ backend: 'locmem://', prefix: 'a' }, 'unknown option "prefix"'],
  [{ backend: 'locmem://', near: {} }, 'near is for a remote store'],
  [{ backend: 'locmem://', readPool: 'postgres://127.0.0.1/db' }, 'readPool is for PostgreSQL only'],
  [undefined, 'a cache must be a URL or an object'],
])('%j throws at once', (config, message) => {
  expect(() => createCache(config)).toThrow(message);
});

test.each([
  'redis://u:hunter2@127.0.0.1?timout=1',
  'redis://u:hun/ter2@127.0.0.1',
  'redis://u:1?hunter2@127.0.0.1',
  'redis://u:hunter2#@127.0.0.1',
  'redis://u:hunter2%@127.0.0.1',
  'redis:/u:hunter2@127.0.0.1',
  'postgres://127.0.0.1/db?password=hunter2&x=1',
])('the error about %s shows no password', (url) => {
  expect(() => createCache(url)).toThrow(/cannot use the cache URL/);
  expect(() => createCache(url)).not.toThrow(/ter2/);
});

test.each(['redis', 'memcached', 'postgres'])(
  'a failing %s store shows no password anywhere',
  async (scheme) => {
    const onError = jest.fn();
    const failing = createCache({
      backend: `${scheme}://user:hunter2@127.0.0.1:${await freePort()}`,
      onError,
    });
    const error = await failing.delete('k').catch((thrown) => thrown);
    expect(error.message).toContain('ECONNREFUSED');
    expect(
      inspect([error, onError.mock.calls, failing, getCacheStats()], { depth: 9, showHidden: true }),
    ).not.toContain('hunter2');
    await failing.close();
  },
);

test.each([
  ['file:///C:/cache/my%20site', 'C:\\cache\\my site'],
  ['file://C:\\cache\\site', 'C:\\cache\\site'],
  ['file://server/share/cache', '\\\\server\\share\\cache'],
])('on Windows, %s is %s', (url, path) => {
  expect(new CacheUrl(url, 'test').filePath(true)).toBe(path);
});

test('keyFunction composes the key, and validateKey may refuse one', async () => {
  const backend = watched(backendOf(createCache('memory://')));
  const keyFunction = (key, prefix, version) => `${key.toLowerCase()}/${prefix}/${version}`;
  const custom = createCache({ backend, keyPrefix: 'p', keyFunction, validateKey: (key) => key !== 'bad' });
  await custom.set('KEY', 1);
  expect([await custom.get('key'), [...backend.written]]).toEqual([1, ['cp:p:v:key/p/1']]);
  await expect(custom.get('bad')).rejects.toThrow('key must be one that validateKey accepts');
});

test('a key that memcached could not take raises one warning', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  for (const key of ['a b', 'a b', 'k'.repeat(251), 'fine', 'café']) await cache.set(key, 1);
  expect(warn.mock.calls).toEqual([
    [expect.stringContaining('"a b" has a space'), 'CacheKeyWarning'],
    [expect.stringContaining('is longer than 250 bytes'), 'CacheKeyWarning'],
  ]);
});

test.each([
  [() => cache.set('k', 1, 'soon'), 'cache.set: timeout must be seconds'],
  [() => cache.set('k', 1, { ttl: 1 }), 'unknown option "ttl"'],
  [() => cache.set('k', () => {}), 'the value cannot be stored'],
  [() => cache.setMany({ k: 1, bad: Symbol() }), 'the value cannot be stored'],
  [() => cache.get(7), 'key must be a string'],
  [() => cache.getMany('abc'), 'keys must be a list'],
  [() => cache.incr('k', '1'), 'delta must be a finite number'],
  [() => cache.getOrSet('k', 1, { changedAt: 'today' }), 'changedAt must be a valid Date'],
  [() => cache.lock('k', { timeout: 0 }, () => 1), 'timeout must be above zero'],
])('%s rejects, and changes nothing', async (call, message) => {
  await cache.set('k', 'before');
  await expect(call()).rejects.toThrow(message);
  expect(await cache.get('k')).toBe('before');
});
