// npm run bench:memory [-- local|shared]: what a process retains under floods, huge downloads and slow readers.
const http = require('node:http');
const { Readable } = require('node:stream');
const { setTimeout: sleep } = require('node:timers/promises');
const { retained } = require('../gauge');
const { flood, open, report, withServer } = require('./tools');
const { measureSharedStores } = require('./shared-stores');
const { pageFor } = require('../pages');

function serve({ maxSize, size, frontDoor }) {
  const { cachePage, configureCaches, withFrontDoor } = require('cachepage');
  configureCaches({ default: { backend: 'locmem://', maxSize: `${maxSize}mb` } });
  const chunks = function* (count) {
    for (let sent = 0; sent < count; sent++) yield Buffer.alloc(2 ** 16, sent);
  };
  const app = cachePage('1h', { frontDoor })((req, res) => {
    const megabytes = /^\/stream\/(\d+)/.exec(req.url)?.[1];
    res.setHeader('Content-Type', 'text/html');
    if (megabytes) Readable.from(chunks(megabytes * 16), { objectMode: false }).pipe(res);
    else res.end(`${pageFor({ size: 2048 }, req.url).slice(0, size - 1)}\0`);
  });
  const server = http.createServer(frontDoor ? withFrontDoor(app) : app);
  server.listen(0, '127.0.0.1', () => process.send(server.address().port));
  process.on('message', async () => process.send(await retained())).on('disconnect', () => process.exit());
}

async function measureMemoryStore() {
  for (const setup of [
    { maxSize: 64, size: 2048 },
    { maxSize: 16, size: 100, frontDoor: true },
  ]) {
    await withServer(__filename, setup, async (port, growth) => {
      const label = `pages of ${setup.size} bytes, \`maxSize\` ${setup.maxSize} MiB${setup.frontDoor ? ', front door' : ''}`;
      for (const [from, to] of [
        [0, 100_000],
        [100_000, 1_000_000],
      ]) {
        await flood(port, from, to);
        report(`${to.toLocaleString('en')} ${label}`, await growth(), setup.maxSize * 1.5);
      }
    });
  }

  await withServer(__filename, { maxSize: 64 }, async (port, growth) => {
    let [received, peak] = [0, 0];
    for await (const chunk of await open(port, '/stream/1024')) {
      if (received >> 26 !== (received += chunk.length) >> 26) peak = Math.max(peak, await growth());
    }
    if (received !== 2 ** 30) throw new Error(`The download ended at ${received} bytes`);
    report('a 1 GiB download, at its highest', peak, 8);

    for (const [what, pathOf] of [
      ['one stored page', () => '/stream/7'],
      ['pages that are being recorded', (index) => `/stream/7?${index}`],
    ]) {
      await (await open(port, '/stream/7')).toArray();
      const readers = await Promise.all(Array.from({ length: 200 }, (_, index) => open(port, pathOf(index))));
      await sleep(3000);
      // The budget for recording, the stored page, and what Node buffers for each reader.
      report(`200 stalled readers of 7 MiB: ${what}`, await growth(), pathOf(0) === pathOf(1) ? 16 : 96);
      for (const reader of readers) reader.destroy();
    }
    await sleep(1000);
    report('those readers have left', await growth(), 16);
  });
}

async function main(part) {
  if (![undefined, 'local', 'shared'].includes(part))
    throw new Error(`Expected local or shared, got ${part}`);
  console.log('| after | retained above idle, MiB | limit |\n| --- | --- | --- |');
  if (part !== 'shared') await measureMemoryStore();
  if (part !== 'local') await measureSharedStores();
}

if (process.send) serve(JSON.parse(process.argv[2]));
else main(process.argv[2]);
