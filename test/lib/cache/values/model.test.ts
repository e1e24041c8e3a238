import fc from 'fast-check';
import { expireTags } from 'cachepage';
import { stopClock } from '../../../support/http';
import { ALL, describeStores } from '../../../support/stores';

const call = fc.record({
  method: fc.constantFrom(
    ...['set', 'set', 'set', 'add', 'get', 'has', 'delete', 'touch', 'incr', 'decr', 'getOrSet', 'getEntry'],
    ...['setMany', 'deleteMany', 'incrVersion', 'clear', 'expireTags', 'wait'],
  ),
  key: fc.constantFrom('a', 'b'),
  version: fc.constantFrom(1, 1, 2),
  value: fc.oneof(fc.integer({ min: -9, max: 9 }), fc.constantFrom('', null)),
  timeout: fc.constantFrom(null, 0, 100, 300),
  tag: fc.constantFrom('x', 'y'),
});

/** What each call should give, from a plain map. */
function predict(map, { method, key, version, value, timeout, tag }) {
  for (const [name, entry] of map) if (entry.end <= Date.now()) map.delete(name);
  const name = key + version;
  const old = map.get(name);
  const end = timeout === null ? Infinity : Date.now() + timeout * 1000;
  const write = () => map.set(name, { value, end, tag }) && true;
  const count = (by) => (typeof old?.value === 'number' ? (old.value += by) : 'rejects');
  return {
    set: write,
    setMany: () => write() && [],
    add: () => !old && write(),
    get: () => old?.value,
    getEntry: () => old && [old.value, old.end],
    getOrSet: () => (old ? old.value : write() && value),
    has: () => Boolean(old),
    touch: () => Boolean(old && Object.assign(old, { end })),
    delete: () => map.delete(name),
    deleteMany: () => void map.delete(name),
    incr: () => count(3),
    decr: () => count(-3),
    incrVersion: () => (old ? map.set(key + (version + 1), old).delete(name) && version + 1 : 'rejects'),
    clear: () => map.clear(),
    expireTags: () => map.forEach((entry, each) => entry.tag === tag && map.delete(each)),
    wait: () => undefined,
  }[method]();
}

async function perform(cache, advance, { method, key, version, value, timeout, tag }) {
  const storing = { version, timeout, tags: [tag] };
  const calls = {
    set: () => cache.set(key, value, storing),
    add: () => cache.add(key, value, storing),
    getOrSet: () => cache.getOrSet(key, () => value, storing),
    setMany: () => cache.setMany({ [key]: value }, storing),
    touch: () => cache.touch(key, { version, timeout }),
    getEntry: () =>
      cache
        .getEntry(key, { version })
        .then((entry) => entry && [entry.value, +(entry.expiresAt ?? Infinity)]),
    deleteMany: () => cache.deleteMany([key], { version }),
    incr: () => cache.incr(key, 3, { version }).catch(() => 'rejects'),
    decr: () => cache.decr(key, 3, { version }).catch(() => 'rejects'),
    incrVersion: () => cache.incrVersion(key, { version }).catch(() => 'rejects'),
    clear: () => cache.clear(),
    expireTags: () => expireTags(tag, { cache }),
    wait: () => advance(70),
  };
  return calls[method] ? calls[method]() : cache[method](key, { version });
}

describeStores(ALL, (store) => {
  test('random sequences of calls give what a plain map gives', async () => {
    const advance = stopClock(Date.now());
    const cache = store.open();
    await fc.assert(
      fc.asyncProperty(fc.array(call, { minLength: 20, maxLength: 40 }), async (calls) => {
        await cache.clear();
        const map = new Map();
        for (const each of calls) {
          const expected = predict(map, each);
          expect(await perform(cache, advance, each)).toEqual(expected);
        }
      }),
      { numRuns: 25 },
    );
  });
});
