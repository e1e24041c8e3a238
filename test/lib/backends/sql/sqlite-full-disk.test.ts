// SQLite on a disk that has no room left, where even a delete has to be written to the log.
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { run } from '../../../support/processes';
import { tempDir } from '../../../support/servers';
import { describeWith } from '../../../support/stores';

const canMount = spawnSync('unshare', ['-rm', 'true']).status === 0;

/** Runs `body` beside a cache on a disk of 2 MB, which `fill()` fills with another file. */
async function onSmallDisk(body) {
  const dir = tempDir();
  const script = `const { createCache, expireTags } = require('cachepage');
    const backend = 'sqlite://' + process.argv[1] + '/cache.db';
    require('./test/support/servers').createTable(backend);
    const cache = createCache({ backend, deadline: 10, onError() {} });
    function fill() {
      try { require('node:fs').writeFileSync(process.argv[1] + '/other', Buffer.alloc(3e6)); }
      catch (error) { return error.code; }
    }
    (async () => { ${body} })().then((result) => console.log(JSON.stringify(result)));`;
  const shell = 'mount -t tmpfs -o size=2m tmpfs "$1" && exec "$0" --no-warnings -e "$2" "$1"';
  try {
    const { stdout, stderr } = await run('unshare', [
      '-rm',
      'sh',
      '-c',
      shell,
      process.execPath,
      dir,
      script,
    ]);
    expect(stderr).toBe('');
    return JSON.parse(stdout);
  } finally {
    rmSync(dir, { recursive: true });
  }
}

describeWith(['SQLite', canMount ? 'unshare' : 'a mount namespace'], 'SQLite on a small disk', () => {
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
