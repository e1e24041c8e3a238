// The part of bench:memory that strains a shared store, each case at its usual size and at ten times it.
const fs = require('node:fs');
const http = require('node:http');
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');
const { startRedis, tempDir, until } = require('../../test/support/servers');
const { retained } = require('../gauge');
const { flood, open, report, withServer } = require('./tools');

const MIB = 2 ** 20;
const count = (number) => number.toLocaleString('en');
const keysOf = (length) => Array.from({ length }, (_, index) => `k${index}`);

function serve(config) {
  const { addCacheTags, cache, cachePage, configureCaches } = require('cachepage');
  configureCaches({ default: config });
  const pages = {
    vary: (res) => res.setHeader('Vary', 'User-Agent').end(`${'x'.repeat(2047)}\0`),
    large: (res, size) => res.end(Buffer.alloc(size, 'x')),
    tagged(res, tags) {
      addCacheTags(res, ...keysOf(tags));
      res.end('page');
    },
    /** Never ends, so that the recording can be measured. */
    async drip(res, size) {
      for (let sent = 0; sent < size; sent += 8) if (!res.write('12345678')) await once(res, 'drain');
    },
  };
  const tasks = {
    cpu: () => process.cpuUsage().user + process.cpuUsage().system,
    async fill(length, step) {
      const keys = keysOf(length).filter((_, index) => index % step === 0);
      for (let at = 0; at < keys.length; at += 1000) {
        await cache.setMany(new Map(keys.slice(at, at + 1000).map((key) => [key, 1])), null);
      }
    },
    getMany: async (length) => (await cache.getMany(keysOf(length))).size,
  };
  const parse = (req) =>
    req.url
      .slice(1)
      .split('/')
      .map((part, index) => (index ? Number(part) : part));
  const cached = cachePage('1h', { maxBodySize: '80mb' })((req, res) => {
    const [name, number] = parse(req);
    return pages[name](res, number);
  });
  const server = http.createServer(async (req, res) => {
    const [name, ...numbers] = parse(req);
    if (name in tasks) res.end(String(Number(await tasks[name](...numbers))));
    else cached(req, res);
  });
  server.listen({ port: 0, host: '127.0.0.1', backlog: 2048 }, () => process.send(server.address().port));
  process.on('message', async () => process.send(await retained())).on('disconnect', () => process.exit());
}

const ask = async (port, path) => Number(Buffer.concat(await (await open(port, path)).toArray()));
const wasHit = (res) => res.headers['cache-status'].includes('; hit');

async function isHit(port, path) {
  const res = await open(port, path);
  await res.toArray();
  return wasHit(res);
}

/** The highest growth while `work` goes on. */
async function peakDuring(work, growth) {
  let [peak, done] = [0, false];
  const finished = work.finally(() => (done = true));
  const sample = async () => {
    for (; !done; await sleep(500)) peak = Math.max(peak, await growth());
  };
  await Promise.all([finished, sample()]);
  return peak;
}

const CASES = {
  async variants(port, growth, scale) {
    const requests = 10_000 * scale;
    const work = flood(port, 0, requests, (n) => `GET /vary HTTP/1.1\r\nUser-Agent: agent ${n}`);
    report(`Redis: ${count(requests)} new values of a \`Vary\` header`, await peakDuring(work, growth), 16);
  },

  async stalledReaders(port, growth, scale) {
    const path = `/large/${7 * MIB}`;
    await until(() => isHit(port, path));
    const readers = [];
    // One after another, so that each has a read of its own.
    while (readers.length < 100 * scale) readers.push(await open(port, path));
    const hits = readers.filter(wasHit).length;
    report(
      `Redis: ${count(readers.length)} stalled readers of 7 MiB, ${count(hits)} of them hits`,
      await growth(),
      32,
    );
    for (const reader of readers) reader.destroy();
  },

  async smallWrites(port, growth, scale) {
    const size = 7_600_000 * scale;
    let received = 0;
    const res = (await open(port, `/drip/${size}`)).on('data', (chunk) => (received += chunk.length));
    await until(() => received === size, 'the body', 300_000);
    report(
      `Redis: a body of ${size / 1e6} MB in writes of 8 bytes`,
      await growth(),
      Math.ceil(size / MIB) + 8,
    );
    // A body beyond the budget for recording has all of it.
    if (scale === 1) await until(() => isHit(port, '/large/1000'), 'another page to be stored');
    res.destroy();
  },

  async tags(port, growth, scale) {
    const path = `/tagged/${100 * scale}`;
    await until(() => isHit(port, path));
    const cost = async (hits) => {
      const before = await ask(port, '/cpu');
      for (let n = 0; n < hits; n++) if (!(await isHit(port, path))) throw new Error('A tagged page missed');
      return ((await ask(port, '/cpu')) - before) / hits / 1000;
    };
    await cost(100);
    const milliseconds = await cost(200);
    report(
      `Redis: hits with ${count(100 * scale)} tags, ${milliseconds.toFixed(1)} ms of CPU each`,
      await growth(),
      16,
    );
    return milliseconds;
  },
};

/** Every `step`th key is stored. The limit allows for the list of keys and the `Map` that is returned. */
async function getMany(name, config, keys, step) {
  await withServer(__filename, config, async (port, growth) => {
    await ask(port, `/fill/${keys}/${step}`);
    const found = ask(port, `/getMany/${keys}`);
    const peak = await peakDuring(found, growth);
    if ((await found) !== keys / step)
      throw new Error(`getMany found ${await found} of ${keys / step} values`);
    const what = `${name}: \`getMany\` of ${count(keys)} keys, which finds all ${count(keys / step)} values`;
    report(what, peak, 16 + Math.ceil((keys * 100) / MIB));
  });
}

async function measureSharedStores() {
  const [redis, dir] = [await startRedis(), tempDir()];
  try {
    for (const [name, run] of Object.entries(CASES)) {
      const costs = [];
      for (const scale of [1, 10]) {
        const config = { backend: redis.url, keyPrefix: `${name}${scale}` };
        await withServer(__filename, config, async (port, growth) =>
          costs.push(await run(port, growth, scale)),
        );
      }
      if (name === 'tags' && costs[1] > 10 * costs[0]) {
        console.error('Missed: ten times the tags cost more than ten times the CPU');
        process.exitCode = 1;
      }
    }
    for (const scale of [1, 10]) await getMany('Redis', { backend: redis.url }, 100_000 * scale, 1);
    // Writing 300,000 files would take minutes.
    for (const scale of [1, 10]) {
      await getMany(
        'files',
        { backend: `file://${dir}/${scale}`, maxEntries: 100_000 },
        30_000 * scale,
        scale,
      );
    }
  } finally {
    await redis.stop();
    fs.rmSync(dir, { recursive: true, force: true });
  }
}

if (require.main === module) serve(JSON.parse(process.argv[2]));

module.exports = { measureSharedStores };
