// One contender's server: starting it, checking its answers, and putting it under load.
const assert = require('node:assert/strict');
const { execFile, execFileSync, spawn } = require('node:child_process');
const { once } = require('node:events');
const http = require('node:http');
const path = require('node:path');
const { setTimeout: sleep } = require('node:timers/promises');
const { promisify } = require('node:util');
const { gunzipSync } = require('node:zlib');
const { firstMessage } = require('../test/support/servers');
const { pageFor } = require('./pages');
const { PROXIES, startProxy } = require('./proxies');
const { cpuSeconds, residentMegabytes, withChildren } = require('./usage');

const [SERVER_CORE, LOAD_CORE] = ['0', '1'];
const agent = new http.Agent({ keepAlive: true, maxSockets: 8, timeout: 1000 });
let turns = 0;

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
      // V8 would discard the compiled code of a contender that idles between its turns.
      ['-c', SERVER_CORE, process.execPath, '--no-memory-reducer', path.join(__dirname, 'server.js'), setup],
      {
        stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
        env: { ...process.env, NODE_ENV: 'production' },
      },
    );
    this.port = await firstMessage(this.child);
    if (!(this.name in PROXIES)) return;
    this.proxy = await startProxy(this.name, this.port, SERVER_CORE);
    this.port = this.proxy.port;
  }

  pin(cores) {
    execFileSync('taskset', ['-a', '-c', '-p', cores, String(this.child.pid)]);
  }

  async stop() {
    this.child?.kill('SIGKILL');
    // If nginx is killed outright, it may leave workers behind.
    if (this.proxy?.child.kill('SIGTERM')) await this.proxy.exited;
    await this.proxy?.stop();
  }

  /** Requests the workload's pages, which fills the cache, and checks every body. */
  async check(most = 10_000) {
    const { mix, headers, gzip } = this.workload;
    const urls = mix === 'zipf' ? Array.from({ length: most }, (_, index) => `/page${index + 1}`) : ['/page'];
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

  /** Waits until the server has finished what wrk left behind, and gives its CPU time. */
  async #settle(pids) {
    for (let before = cpuSeconds(pids); ;) {
      await sleep(12);
      const now = cpuSeconds(pids);
      if (now - before < 0.001) return now;
      before = now;
    }
  }

  async #wrk(seconds) {
    const { mix = 'same', headers = {} } = this.workload;
    const flags = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`]);
    const wrk = [
      'wrk',
      '-t1',
      '-c32',
      '--timeout',
      '30s',
      `-d${Math.ceil(seconds) + 1}s`,
      '-s',
      path.join(__dirname, 'load.lua'),
      ...flags,
    ];
    const running = promisify(execFile)('taskset', [
      '-c',
      LOAD_CORE,
      ...wrk,
      `http://127.0.0.1:${this.port}/page`,
      '--',
      mix,
      String(++turns),
    ]);
    // wrk takes only whole seconds, but it looks for an interrupt ten times a second.
    running.child.stderr.once('data', () =>
      setTimeout(() => running.child.kill('SIGINT'), seconds * 1000 - 50),
    );
    return JSON.parse((await running).stdout.trim().split('\n').at(-1));
  }

  async load(seconds) {
    const pids = this.proxy ? withChildren(this.proxy.child.pid) : [this.child.pid];
    const [rendersBefore, cpuBefore] = [await this.renders(), cpuSeconds(pids)];
    const { sent, answered, seconds: took, p99, errors } = await this.#wrk(seconds);
    const cpu = (await this.#settle(pids)) - cpuBefore;
    assert.equal(errors, 0, `${this.name} had failed requests`);
    const renders = (await this.renders()) - rendersBefore;
    // Our rate means nothing unless it is of hits, or of renders, as the workload says. For a peer it is reported.
    const verified = this.name.includes('verify') ? 10 + 0.03 * sent : 0;
    const asPlanned = this.workload.renders ? renders >= 0.99 * answered : renders <= verified;
    assert.ok(
      asPlanned || !this.name.startsWith('cachepage'),
      `${this.name} rendered ${renders} of ${sent} requests`,
    );
    return { sent, answered, took, cpu, p99, renders };
  }

  /** Resident megabytes of its largest process. */
  memory() {
    return Math.max(...withChildren((this.proxy ?? this).child.pid).map((pid) => residentMegabytes(pid)));
  }
}

module.exports = { Contender, LOAD_CORE, SERVER_CORE };
