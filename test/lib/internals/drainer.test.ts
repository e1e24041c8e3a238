import { EventEmitter } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { drainer } from '../../../lib/internals/held-output';

test('a drain listener that has run once is let go', async () => {
  setFlagsFromString('--expose-gc');
  const res = new EventEmitter();
  const drain = drainer(res);
  const listen = (listener = () => undefined) => (res.once('drain', listener), new WeakRef(listener));
  const ref = listen();
  res.emit('drain');
  await nextTurn();
  runInNewContext('gc')();
  expect(ref.deref()).toBeUndefined();
  // Keeps the drainer alive until here.
  drain();
});

test.each([
  ['on', 'off'],
  ['on', 'removeListener'],
  ['once', 'off'],
])('a drain listener is not called after %s and %s', (add, remove) => {
  const [res, listener] = [new EventEmitter(), jest.fn()];
  const drain = drainer(res);
  res[add]('drain', listener)[remove]('drain', listener);
  drain();
  expect(listener).not.toHaveBeenCalled();
});
