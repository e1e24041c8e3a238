// The warning that a memory cache's expiries do not reach the other workers of a cluster.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run } from '../../../support/processes';
import { tempDir } from '../../../support/servers';

const dir = tempDir();
afterAll(() => rmSync(dir, { recursive: true }));

async function warningsOf(config, inWorker) {
  const script = `
    const cluster = require('node:cluster');
    const { cache, configureCaches, expirePage, expireTags } = require(${JSON.stringify(ROOT)});
    async function main() {
      configureCaches(${JSON.stringify(config)});
      await expirePage('/');
      await expireTags('t');
      await cache.clear();
      cluster.worker?.disconnect();
    }
    if (${inWorker} && cluster.isPrimary) cluster.fork();
    else main();`;
  writeFileSync(join(dir, 'app.js'), script);
  const { code, stderr } = await run(process.execPath, [join(dir, 'app.js')]);
  expect(code).toBe(0);
  return stderr.match(/CacheClusterWarning.*/g) ?? [];
}

test('a cluster worker that expires a memory cache is told once what to use instead', async () => {
  expect(await warningsOf({}, true)).toEqual([expect.stringContaining('redis://')]);
});

test('a single process, and a worker with a shared store, get no warning', async () => {
  expect(await warningsOf({}, false)).toEqual([]);
  expect(await warningsOf({ default: `file://${dir}/cache` }, true)).toEqual([]);
});
