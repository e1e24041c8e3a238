// SQLite on a disk that has no room left, where even a delete has to be written to the log.
import { runOnSmallDisk, SMALL_DISK } from '../../../support/small-disk';
import { describeWith } from '../../../support/stores';

/** Runs `body` beside a cache on a disk of 2 MB, which `fill()` fills with another file. */
function onSmallDisk(body) {
  const script = (dir) => `const { createCache, expireTags } = require('cachepage');
    const dir = ${JSON.stringify(dir)};
    const backend = 'sqlite://' + dir + '/cache.db';
    require('./test/support/servers').createTable(backend);
    const cache = createCache({ backend, deadline: 10, onError() {} });
    function fill() {
      try { require('node:fs').writeFileSync(dir + '/other', Buffer.alloc(3e6)); }
      catch (error) { return error.code; }
    }
    (async () => { ${body} })().then((result) => console.log(JSON.stringify(result)));`;
  return runOnSmallDisk('size=2m', script);
}

describeWith(['SQLite', SMALL_DISK], 'SQLite on a small disk', () => {
  test('does not fill the disk with its own log', async () => {
    const body = `for (let i = 0; i < 80; i++) await cache.set('k' + i, Buffer.alloc(60000));
      return [await cache.has('k0'), await cache.delete('k79')];`;
    expect(await onSmallDisk(body)).toEqual([false, true]);
  });

  test('expires a tag after another file has filled the disk', async () => {
    const body = `for (let i = 0; i < 50; i++) await cache.set('k' + i, Buffer.alloc(1000));
      await cache.set('a', 1, { tags: ['t'] });
      const before = [await cache.has('a'), fill()];
      await expireTags('t', { cache });
      return [...before, await cache.has('a')];`;
    expect(await onSmallDisk(body)).toEqual([true, 'ENOSPC', false]);
  });

  test('clears more rows than its log has room for at once', async () => {
    const body = `const keys = Array.from({ length: 300 }, (_, i) => 'k' + i);
      for (const key of keys) await cache.set(key, Buffer.alloc(1000));
      const left = async () => (await Promise.all(keys.map((key) => cache.has(key)))).filter(Boolean).length;
      const before = [await left(), fill()];
      await cache.clear();
      return [...before, await left()];`;
    expect(await onSmallDisk(body)).toEqual([300, 'ENOSPC', 0]);
  });
});
