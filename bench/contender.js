const assert = require('node:assert/strict');
const { execFile, execFileSync, spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const path = require('node:path');
const { promisify } = require('node:util');
const { gunzipSync } = require('node:zlib');
const { Daemon, accepts, findProgram, firstMessage, freePort, tempDir } = require('../test/support/servers');
const { pageFor } = require('./pages');

const [SERVER_CORE, LOAD_CORE] = ['0', '1'];
const agent = new http.Agent({ keepAlive: true, maxSockets: 8, timeout: 1000 });
let turns = 0;

async function startVarnish(origin) {
  const [port, dir] = [await freePort(), tempDir()];
  const args = [
    '-F',
    '-j',
    'none',
    '-n',
    dir,
    '-T',
    'none',
    '-t',
    '3600',
    '-a',
    `127.0.0.1:${port}`,
    '-b',
    `127.0.0.1:${origin}`,
  ];
  const ready = () => accepts({ host: '127.0.0.1', port });
  return new Daemon({
    program: 'taskset',
    args: ['-c', SERVER_CORE, findProgram('varnishd'), ...args],
    ready,
    port,
    dir,
  }).start();
}

/** One contender's server for one workload. */
class Contender {
  runs = [];

  constructor(name, workload) {
    Object.assign(this, { name, workload });
  }

  async start(stores) {
    const setup = JSON.stringify({ contender: this.name, workload: this.workload, stores });
    this.child = spawn(
      'taskset',
      ['-c', SERVER_CORE, process.execPath, path.join(__dirname, 'server.js'), setup],
      {
        stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
        env: { ...process.env, NODE_ENV: 'production' },
      },
    );
    this.port = await firstMessage(this.child);
    if (this.name !== 'Varnish') return;
    this.varnish = await startVarnish(this.port);
    this.port = this.varnish.port;
  }

  async stop() {
    this.child?.kill('SIGKILL');
    await this.varnish?.stop();
  }

  /** Requests each of the workload's pages, which fills the cache, and checks every body. */
  async check() {
    const { mix, headers, gzip } = this.workload;
    const urls =
      mix === 'zipf' ? Array.from({ length: 10_000 }, (_, index) => `/page${index + 1}`) : ['/page'];
    const languages = mix === 'vary' ? ['en', 'de', 'fr', 'ja'] : [undefined];
    const checkOne = async (url, language) => {
      const sent = { ...headers, ...(language && { 'accept-language': language }) };
      const [res] = await once(
        http.get({ host: '127.0.0.1', port: this.port, path: url, headers: sent, agent }),
        'response',
      );
      const body = Buffer.concat(await res.toArray());
      assert.ok(
        String(gzip ? gunzipSync(body) : body) === pageFor(this.workload, url, language),
        `${this.name} sent a wrong body`,
      );
    };
    for (const language of languages) await Promise.all(urls.map((url) => checkOne(url, language)));
  }

  async renders() {
    this.child.send('renders');
    return (await once(this.child, 'message'))[0];
  }

  async load(seconds) {
    const { mix = 'same', headers = {} } = this.workload;
    const flags = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`]);
    const wrk = [
      'wrk',
      '-t1',
      '-c32',
      '--timeout',
      '30s',
      `-d${seconds}s`,
      '-s',
      path.join(__dirname, 'load.lua'),
      ...flags,
    ];
    const before = await this.renders();
    const { stdout } = await promisify(execFile)('taskset', [
      '-c',
      LOAD_CORE,
      ...wrk,
      `http://127.0.0.1:${this.port}/page`,
      '--',
      mix,
      String(++turns),
    ]);
    const { requests, seconds: took, p99, errors } = JSON.parse(stdout.trim().split('\n').at(-1));
    assert.equal(errors, 0, `${this.name} had failed requests`);
    // Our rate means nothing unless it is of hits, or of renders, as the workload says. For a peer it is reported.
    const rendered = ((await this.renders()) - before) / requests;
    const asPlanned = this.workload.renders ? rendered > 0.99 : rendered === 0;
    assert.ok(
      asPlanned || !this.name.startsWith('cachepage'),
      `${this.name} rendered ${rendered} of its requests`,
    );
    return { rate: requests / took, p99, rendered };
  }

  /** Resident megabytes. */
  memory() {
    const pid = this.varnish
      ? parseInt(execFileSync('pgrep', ['-P', String(this.varnish.child.pid)]))
      : this.child.pid;
    return Number(/VmRSS:\s+(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
  }
}

module.exports = { Contender, LOAD_CORE };
