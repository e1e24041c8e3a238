import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { replaceFile } from '../../../../lib/backends/file/file-lock';
import { gate, sleep } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';
import { run, worker } from '../../../support/processes';
import { describeStores } from '../../../support/stores';

describeStores(['file'], (store) => {
  const dir = () => store.server.url.replace('file://', '');
  const files = () => fs.readdirSync(dir()).map((name) => join(dir(), name));
  beforeEach(() => fs.rmSync(dir(), { recursive: true, force: true }));

  test('names are hashed, and only the owner may read', async () => {
    await store.open().set('../../secret', 1);
    expect(fs.readdirSync(dir())).toEqual([expect.stringMatching(/^[\da-f-]{57}\.cache$/)]);
    expect([dir(), ...files()].map((path) => fs.statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  });

  test('clearing and culling leave foreign files alone', async () => {
    const cache = store.open({ maxEntries: 1, cullFrequency: 0 });
    await cache.set('a', 1);
    fs.writeFileSync(join(dir(), 'notes.cache'), 'mine');
    await cache.set('b', 1);
    await cache.clear();
    expect(fs.readdirSync(dir())).toEqual(['notes.cache']);
  });

  test('a file that is cut short or has any byte changed is a miss, or still the right value', async () => {
    const cache = store.open();
    await cache.set('k', 'value', null);
    const [file] = files();
    const good = fs.readFileSync(file);
    for (let at = 0; at < good.length; at++) {
      fs.writeFileSync(file, good.subarray(0, at));
      expect(await cache.get('k')).toBeUndefined();
      fs.writeFileSync(file, Buffer.from(good).fill(good[at] ^ 1, at, at + 1));
      // The first 8 bytes are the expiry.
      expect(at < 8 ? [undefined, 'value'] : [undefined]).toContain(await cache.get('k'));
    }
    expect(await cache.add('k', 'new')).toBe(true);
  });

  test('a writer that is killed leaves a whole value, and no lock in the way', async () => {
    const cache = store.open();
    for (const delay of inMatrix([3, 11, 23, 37], [11])) {
      const writer = await worker(store.config());
      await writer.call('keepWriting', 'k');
      await sleep(delay);
      writer.child.kill('SIGKILL');
      await once(writer.child, 'exit');
      const value = await cache.get('k');
      expect(value.equals(Buffer.alloc(2_000_000, value[0]))).toBe(true);
      expect(await cache.delete('k')).toBe(true);
    }
  });

  test('a writer that was paused until its lock was broken checks again before it writes', async () => {
    const [path, holds, resume] = [join(dir(), 'entry'), gate(), gate()];
    const ifAbsent = async () => !fs.existsSync(path);
    const paused = replaceFile(path, Buffer.from('paused'), () =>
      ifAbsent().finally(() => (holds.open(), resume)),
    );
    await holds;
    expect(await replaceFile(path, Buffer.from('other'), ifAbsent)).toBe(true);
    resume.open();
    expect([await paused, fs.readFileSync(path, 'utf8'), files()]).toEqual([false, 'other', [path]]);
  });

  test('a write that finds no room fails, and leaves a miss and no litter', async () => {
    await store.open().set('k', 'old');
    const script = `const cache = require('cachepage').createCache({ ...${JSON.stringify(store.config())}, onError() {} });
      cache.set('k', Buffer.alloc(1e6)).then(async (stored) => console.log(stored, await cache.get('k')));`;
    // A limit on file size fails a write half way, as a full disk does, and needs no privilege.
    const { stdout } = await run('sh', ['-c', 'ulimit -f 64; exec "$0" -e "$1"', process.execPath, script]);
    expect([stdout, files()]).toEqual(['false undefined\n', []]);
  });
});
