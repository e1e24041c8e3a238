// npm run bench:memory: what a cache in memory retains under a flood of URLs, a huge download and slow readers.
const { fork } = require('node:child_process');
const { once } = require('node:events');
const http = require('node:http');
const net = require('node:net');
const { Readable } = require('node:stream');
const { setTimeout: sleep } = require('node:timers/promises');
const { retained } = require('./gauge');
const { pageFor } = require('./pages');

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

async function withServer(setup, work) {
  const child = fork(__filename, [JSON.stringify(setup)], { execArgv: ['--expose-gc'] });
  const [port] = await once(child, 'message');
  const gauge = async () => (child.send('gauge'), (await once(child, 'message'))[0]);
  const idle = await gauge();
  await work(port, async () => (await gauge()) - idle).finally(() => child.disconnect());
}

/** Pipelined, to get through a million in reasonable time. Each page ends with a zero byte. */
async function flood(port, from, to) {
  const socket = net
    .connect(port, '127.0.0.1')
    .setTimeout(30_000, () => socket.destroy(new Error('The server stalled')));
  const replies = socket[Symbol.asyncIterator]();
  for (let next = from; next < to; next += 100) {
    socket.write(
      Array.from(
        { length: 100 },
        (_, i) => `GET /posts/${next + i} HTTP/1.1\r\nHost: site.test\r\n\r\n`,
      ).join(''),
    );
    for (let pages = 0; pages < 100;) {
      const { value } = await replies.next();
      for (let at = value.indexOf(0); at !== -1; at = value.indexOf(0, at + 1)) pages++;
    }
  }
  socket.destroy();
}

function report(what, megabytes, limit) {
  console.log(`| ${what} | ${megabytes.toFixed(1)} | ${limit}${megabytes > limit ? ' (missed)' : ''} |`);
  if (megabytes > limit) process.exitCode = 1;
}

const open = async (port, path) =>
  (await once(http.get({ host: '127.0.0.1', port, path, agent: false }), 'response'))[0];

async function main() {
  console.log('| after | retained above idle, MiB | limit |\n| --- | --- | --- |');
  for (const setup of [
    { maxSize: 64, size: 2048 },
    { maxSize: 16, size: 100, frontDoor: true },
  ]) {
    await withServer(setup, async (port, growth) => {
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

  await withServer({ maxSize: 64 }, async (port, growth) => {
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

if (process.send) serve(JSON.parse(process.argv[2]));
else main();
