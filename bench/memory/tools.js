// What the memory benchmarks share: a measured server, clients for it, and the table's rows.
const { fork } = require('node:child_process');
const { once } = require('node:events');
const http = require('node:http');
const net = require('node:net');
const { firstMessage } = require('../../test/support/servers');

/** Runs `script` as a server, whose heap is capped so that a leak ends it. */
async function withServer(script, setup, work) {
  const child = fork(script, [JSON.stringify(setup)], {
    execArgv: ['--expose-gc', '--max-old-space-size=256'],
  });
  const port = await firstMessage(child);
  const gauge = async () => (child.send('gauge'), (await once(child, 'message'))[0]);
  const idle = await gauge();
  await work(port, async () => (await gauge()) - idle).finally(() => child.kill());
}

/** Pipelined, to get through a million in reasonable time. Each page ends with a zero byte. */
async function flood(port, from, to, headOf = (n) => `GET /posts/${n} HTTP/1.1`) {
  const socket = net
    .connect(port, '127.0.0.1')
    .setTimeout(30_000, () => socket.destroy(new Error('The server stalled')));
  const replies = socket[Symbol.asyncIterator]();
  for (let next = from; next < to; next += 100) {
    socket.write(
      Array.from({ length: 100 }, (_, i) => `${headOf(next + i)}\r\nHost: site.test\r\n\r\n`).join(''),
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

module.exports = { flood, open, report, withServer };
