const { setTimeout: sleep } = require('node:timers/promises');

/** Megabytes that are still held after a full collection: the heap, and Buffers. Needs --expose-gc. */
async function retained() {
  // Twice, because Buffers are freed a little after the collection that finds them.
  for (let round = 0; round < 2; round++) {
    global.gc();
    await sleep(100);
  }
  // A busy process has made new garbage during the wait.
  global.gc();
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / 2 ** 20;
}

module.exports = { retained };
