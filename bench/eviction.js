// npm run bench:eviction [-- TRACE]: what the memory store keeps through a crawl, a flood and a trace of real requests.
// TRACE is a file of big-endian 32-bit page numbers, which may be packed with xz.
const { execFileSync, fork } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const { firstMessage } = require('../test/support/servers');
const { pageFor } = require('./pages');
const { residentMegabytes } = require('./usage');

const MAX_SIZE = 64;
const PAGE = { size: 2048 };
const agent = new http.Agent({ keepAlive: true });

function serve({ limits, frontDoor }) {
  const { cachePage, configureCaches, withFrontDoor } = require('cachepage');
  const app = require('express')();
  if (limits) {
    configureCaches({ default: { backend: 'locmem://', ...limits } });
    app.use(cachePage('1h', { frontDoor }));
  }
  app.use((req, res) => res.send(pageFor(PAGE, req.url)));
  const server = http.createServer(frontDoor ? withFrontDoor(app) : app);
  server.listen(0, '127.0.0.1', () => process.send(server.address().port));
  process.on('disconnect', () => process.exit());
}

/** `work` gets a function that requests some paths, and gives the share of them that were hits. */
async function withSite(setup, work) {
  const child = fork(__filename, [JSON.stringify(setup)], {
    env: { ...process.env, NODE_ENV: 'production' },
  });
  try {
    const port = await firstMessage(child);
    const visit = async (paths, clients = 32) => {
      let hits = 0;
      const queue = paths.values();
      const client = async () => {
        for (const path of queue) {
          const [res] = await once(http.get({ host: '127.0.0.1', port, path, agent }), 'response');
          if (String(Buffer.concat(await res.toArray())) !== pageFor(PAGE, path))
            throw new Error(`Wrong page for ${path}`);
          if (/; hit/.test(res.headers['cache-status'])) hits++;
        }
      };
      await Promise.all(Array.from({ length: clients }, client));
      return (100 * hits) / paths.length;
    };
    return await work(visit, child.pid);
  } finally {
    child.kill();
  }
}

const pathsOf = (name, count) => Array.from({ length: count }, (_, index) => `/${name}/${index}`);
/** So many pages that their bodies alone come to this many MiB. */
const pagesIn = (megabytes) => (megabytes * 2 ** 20) / PAGE.size;

function report(what, figure, target, holds) {
  console.log(`| ${what} | ${figure} | ${target} | ${holds ? 'holds' : 'missed'} |`);
  if (!holds) process.exitCode = 1;
}

async function measureCrawl() {
  const left = await withSite({ limits: { maxSize: '16mb' } }, async (visit) => {
    const popular = pathsOf('popular', pagesIn(4));
    for (let round = 0; round < 3; round++) await visit(popular);
    await visit(pathsOf('crawled', pagesIn(5 * 16)));
    return visit(popular);
  });
  report(
    "popular pages left after a crawl of five times the cache's size",
    `${left.toFixed(1)}%`,
    '95%',
    left >= 95,
  );
}

async function measureFlood() {
  const peakOf = (setup) =>
    withSite(setup, async (visit, pid) => {
      await visit(pathsOf('flood', pagesIn(5 * MAX_SIZE)));
      return residentMegabytes(pid, 'VmHWM');
    });
  const uncached = await peakOf({});
  for (const frontDoor of [false, true]) {
    const times = ((await peakOf({ limits: { maxSize: `${MAX_SIZE}mb` }, frontDoor })) - uncached) / MAX_SIZE;
    const what = `peak resident size in a flood of new URLs, above the uncached app's${frontDoor ? ', front door' : ''}`;
    report(what, `${times.toFixed(2)} times \`maxSize\``, 2, times <= 2);
  }
}

async function measureTrace(file) {
  const bytes = file.endsWith('.xz')
    ? execFileSync('xz', ['-dc', file], { maxBuffer: 2 ** 30 })
    : fs.readFileSync(file);
  if (bytes.length === 0 || bytes.length % 4 !== 0)
    throw new Error(`${file} is not a list of 32-bit page numbers`);
  const paths = Array.from(
    { length: bytes.length / 4 },
    (_, index) => `/product/${bytes.readUInt32BE(4 * index)}`,
  );
  // One client, to keep the trace's order.
  const hits = await withSite({ limits: { maxEntries: 1200 } }, (visit) => visit(paths, 1));
  report('hits on the trace, with 1,200 pages held', `${hits.toFixed(1)}%`, '54.5%', hits >= 54.5);
}

async function main(trace) {
  console.log('| what | measured | target | verdict |\n| --- | --- | --- | --- |');
  if (trace) await measureTrace(trace);
  else console.error('No trace was given, so its row is left out.');
  await measureCrawl();
  await measureFlood();
}

if (process.send) serve(JSON.parse(process.argv[2]));
else main(process.argv[2]);
