// npm run bench:stores: the cost of a set with 100,000 entries, against the cost with 10,000.
const { rmSync } = require('node:fs');
const { createCache } = require('cachepage');
const { createTable, startPostgres, tempDir } = require('../test/support/servers');
const { median } = require('./pages');

const SIZES = [10_000, 100_000];
const VALUE = 'x'.repeat(500);
const [ROUNDS, SETS] = [7, 3000];

async function filled(backend, size) {
  // A tenth above the size, so that the store is as full, and is counted as often, as one near its limit.
  const cache = createCache({ backend, maxEntries: size + size / 10, timeout: '1h', deadline: 30 });
  const failed = await cache.setMany(Array.from({ length: size }, (_, index) => [`key${index}`, VALUE]));
  if (failed.length > 0) throw new Error(`${failed.length} entries were not stored`);
  return cache;
}

/** The mean, so that the occasional count of all entries is paid for. */
async function costOfSet(cache, size, round) {
  const started = performance.now();
  for (let index = 0; index < SETS; index++) {
    if (!(await cache.set(`key${((round * SETS + index) * 7919) % size}`, VALUE)))
      throw new Error('A set failed');
  }
  await cache.close();
  return (performance.now() - started) / SETS;
}

async function compare(name, urlFor) {
  const caches = [];
  for (const size of SIZES) caches.push(await filled(urlFor(size), size));
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    rounds.push([await costOfSet(caches[0], SIZES[0], round), await costOfSet(caches[1], SIZES[1], round)]);
  }
  const costs = [0, 1].map((which) => median(rounds.map((round) => round[which])).toFixed(2));
  const ratio = median(rounds.map(([small, large]) => large / small));
  console.log(`| ${name} | ${costs.join(' | ')} | ${ratio.toFixed(2)}${ratio > 2 ? ' (missed)' : ''} |`);
  if (ratio > 2) process.exitCode = 1;
}

async function main() {
  const [dir, postgres] = [tempDir(), await startPostgres()];
  const withTable = (url) => (createTable(url), url);
  try {
    console.log('| store | ms with 10,000 | ms with 100,000 | ratio |\n| --- | --- | --- | --- |');
    await compare('file', (size) => `file://${dir}/${size}`);
    await compare('SQLite', (size) => withTable(`sqlite://${dir}/${size}.db`));
    await compare('PostgreSQL', (size) => withTable(`${postgres.url}?table=cache_${size}`));
  } finally {
    await postgres.stop();
    rmSync(dir, { recursive: true });
  }
}

main();
