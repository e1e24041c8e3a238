const { once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const { setTimeout: sleep } = require('node:timers/promises');
const { cache, cachePage, configureCaches, expirePage } = require('cachepage');

configureCaches({ default: JSON.parse(process.argv[2]) });

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
let renders = 0;

const tasks = {
  count: (key, count) => times(count, () => cache.incr(key)),
  add: (key, count) => times(count, (index) => cache.add(key, `${process.pid}.${index}`)),
  expirePage,
  renders: () => renders,

  compute: (key) =>
    cache.getOrSet(key, async () => {
      renders++;
      await sleep(200);
      return process.pid;
    }),

  /** Creating the file fails if another holder is inside. */
  takeTurns: (file, count) =>
    times(count, () =>
      cache.lock('turn', { timeout: 20 }, async () => {
        fs.writeFileSync(file, '', { flag: 'wx' });
        await sleep(2);
        fs.rmSync(file);
        return true;
      }),
    ),

  holdLock: (timeout) =>
    new Promise((held) => {
      cache.lock('job', { timeout }, () => new Promise(() => held(true)));
    }),

  /** Goes on until the process is killed, or for ten seconds. */
  async keepWriting(key) {
    const write = (round) => cache.set(key, Buffer.alloc(2_000_000, round % 256));
    await write(0);
    void (async () => {
      for (let round = 1; performance.now() < 10_000; round++) await write(round);
    })();
  },

  async serve(options) {
    const handler = async (req, res) => {
      const body = `${process.pid}.${++renders}`;
      await sleep(150);
      res.end(body);
    };
    const server = http.createServer(cachePage(options)(handler)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return server.address().port;
  },
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ task, args }) => {
  try {
    process.send({ result: await tasks[task](...args) });
  } catch (error) {
    process.send({ error: error.stack });
  }
});
process.send('ready');
