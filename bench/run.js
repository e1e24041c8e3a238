// npm run bench [-- --rounds 15 --seconds 1 --workload REGEX --contender REGEX --write]
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { installIn } = require('../test/support/install');
const { findProgram, startMemcached, startRedis } = require('../test/support/servers');
const { Contender, LOAD_CORE } = require('./contender');
const { WORKLOADS } = require('./plan');
const { chart, markdown, verdicts } = require('./report');

const text = (fallback) => ({ type: 'string', default: fallback });
const { values: flags } = parseArgs({
  options: {
    rounds: text('15'),
    seconds: text('1'),
    workload: text(''),
    contender: text(''),
    write: { type: 'boolean' },
  },
});

async function measure(workload, stores) {
  const contenders = workload.contenders
    .filter((name) => new RegExp(flags.contender).test(name))
    .map((name) => new Contender(name, workload));
  try {
    for (const contender of contenders) {
      await contender.start(stores);
      await contender.check();
      await contender.check();
      // Long enough for the compiler to settle, and for a cache that only misses to be full.
      await contender.load(workload.renders ? 15 : 4);
    }
    for (let round = 0; round < Number(flags.rounds); round++) {
      for (const contender of round % 2 ? contenders.toReversed() : contenders)
        contender.runs.push(await contender.load(flags.seconds));
    }
    for (const contender of contenders) {
      await contender.check();
      contender.megabytes = contender.memory();
    }
    return contenders;
  } finally {
    await Promise.all(contenders.map((contender) => contender.stop()));
  }
}

function writeDocs(results, report) {
  const page = path.join(__dirname, '../docs/performance.md');
  const between = /(?<=<!-- measured -->\n)[^]*(?=<!-- end -->)/;
  fs.writeFileSync(page, fs.readFileSync(page, 'utf8').replace(between, `\n${report}\n\n`));
  fs.writeFileSync(page.replace('.md', '.svg'), chart(results, ['2 KB', '100 KB, gzip']));
}

async function main() {
  const missing = ['wrk', 'taskset', 'varnishd', 'redis-server', 'memcached'].filter(
    (name) => !findProgram(name),
  );
  if (missing.length > 0)
    throw new Error(`Missing ${missing.join(', ')}: apt-get install wrk varnish redis-server memcached`);
  if (os.availableParallelism() < 2) throw new Error('The server and the load need a core each.');
  installIn(path.join(__dirname, 'peers'));

  const servers = [await startRedis(), await startMemcached()];
  const results = {};
  try {
    for (const { child } of servers)
      execFileSync('taskset', ['-a', '-c', '-p', LOAD_CORE, String(child.pid)]);
    for (const [name, workload] of Object.entries(WORKLOADS)) {
      if (!new RegExp(flags.workload).test(name)) continue;
      console.error(`Measuring ${name}`);
      results[name] = await measure(workload, { redis: servers[0].url, memcached: servers[1].url });
    }
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }

  const machine = `${os.cpus().length} cores of ${os.cpus()[0].model.trim()}, Node ${process.versions.node}, Express ${require('express/package.json').version}`;
  const report = `${machine}; ${flags.rounds} rounds of ${flags.seconds} s.\n\n${markdown(results)}`;
  console.log(report);
  if (flags.write) writeDocs(results, report);
  process.exitCode = verdicts(results).every(({ ratio, least }) => ratio >= least) ? 0 : 1;
}

main();
