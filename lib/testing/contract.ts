// The test suite that every backend has to pass.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { isBackend, type Backend } from '../backends/backend';
import type { CacheConfig } from '../cache/config/config';
import { expireTags } from '../cache/expire';
import { createCache } from '../cache/registry';
import type { Cache } from '../cache/values/api';
import type { ValueCache } from '../cache/values/cache';
import { uniqueId } from '../common/bytes';

/** One check, for any test runner: `test(name, run)`. */
export interface ContractCase {
  name: string;
  run: () => Promise<void>;
}

interface Subject {
  cache: Cache;
  /** The same store under a prefix that starts with the first one's. */
  neighbour: Cache;
  backend: Backend;
  key: (name: string) => string;
}

const MINUTE = 60_000;
const MOMENT = 300;
const bytes = (text: string): Buffer => Buffer.from(text);
const times = <T>(count: number, make: (index: number) => Promise<T>): Promise<T[]> =>
  Promise.all(Array.from({ length: count }, (_, index) => make(index)));

async function textAt(backend: Backend, key: string): Promise<string | undefined> {
  return (await backend.getMany([key]))[0]?.toString();
}

const CASES: Record<string, (subject: Subject) => Promise<void>> = {
  async 'getMany answers in order, with undefined for an absent key'({ backend, key }) {
    assert.equal(await backend.set(key('a'), bytes('A'), MINUTE), true);
    await backend.set(key('b'), bytes('B'), Infinity);
    const found = await backend.getMany([key('b'), key('none'), key('a'), key('b')]);
    assert.equal(found.map((value) => value?.toString() ?? '-').join(''), 'B-AB');
  },

  async 'every byte comes back as it went in'({ backend, key }) {
    const all = Buffer.from(Array.from({ length: 1024 }, (_, index) => index % 256));
    await backend.set(key('bytes'), all, MINUTE);
    assert.ok((await backend.getMany([key('bytes')]))[0]?.equals(all));
  },

  async 'keys differ by case, and may be long and full of punctuation'({ backend, key }) {
    const keys = [key('x'), key('X'), key('%_*?[]\\\'"/../{}'), key('').padEnd(250, 'k')];
    for (const name of keys) await backend.set(name, bytes(name), MINUTE);
    for (const name of keys) assert.equal(await textAt(backend, name), name);
  },

  async 'set replaces the value and its ttl'({ backend, key }) {
    await backend.set(key('a'), bytes('old'), MOMENT);
    await backend.set(key('a'), bytes('new'), Infinity);
    await sleep(MOMENT + 100);
    assert.equal(await textAt(backend, key('a')), 'new');
  },

  async 'an entry past its ttl is absent to every call'({ backend, key }) {
    for (const name of 'abcd') await backend.set(key(name), bytes('old'), MOMENT);
    await backend.swap(key('e'), undefined, bytes('old'), MOMENT);
    await sleep(MOMENT + 100);
    assert.equal(await textAt(backend, key('a')), undefined);
    assert.equal(await backend.delete(key('b')), false);
    assert.equal(await backend.swap(key('c'), bytes('old'), bytes('new'), MINUTE), false);
    assert.equal(await backend.swap(key('d'), undefined, bytes('new'), MINUTE), true);
    assert.equal(await textAt(backend, key('e')), undefined);
  },

  async 'a ttl of 31 days holds'({ backend, key }) {
    await backend.set(key('a'), bytes('A'), 31 * 24 * 60 * MINUTE);
    assert.equal(await textAt(backend, key('a')), 'A');
  },

  async 'delete tells whether there was an entry'({ backend, key }) {
    await backend.set(key('a'), bytes('A'), MINUTE);
    assert.equal(await backend.delete(key('a')), true);
    assert.equal(await backend.delete(key('a')), false);
    assert.equal(await textAt(backend, key('a')), undefined);
  },

  async 'swap adds, replaces and removes only what it expects'({ backend, key }) {
    const swap = (from?: string, to?: string): Promise<boolean> =>
      backend.swap(key('a'), from ? bytes(from) : undefined, to ? bytes(to) : undefined, MINUTE);
    assert.equal(await swap('1', '2'), false);
    assert.equal(await swap(undefined, '1'), true);
    assert.equal(await swap(undefined, '2'), false);
    assert.equal(await swap('2', '3'), false);
    assert.equal(await swap('1', '2'), true);
    assert.equal(await swap('1', undefined), false);
    assert.equal(await textAt(backend, key('a')), '2');
    assert.equal(await swap('2', undefined), true);
    assert.equal(await textAt(backend, key('a')), undefined);
  },

  async 'of many swaps at once, one wins'({ backend, key }) {
    let expected: Buffer | undefined;
    for (const round of ['first', 'second']) {
      const won = await times(20, (index) => backend.swap(key('a'), expected, bytes(round + index), MINUTE));
      assert.equal(won.filter(Boolean).length, 1);
      expected = bytes(round + won.indexOf(true));
      assert.equal(await textAt(backend, key('a')), expected.toString());
    }
  },

  async 'a cache on it keeps values of any size'({ cache }) {
    const large = Buffer.alloc(3_000_000, 'large');
    assert.equal(await cache.set('large', large), true);
    await cache.set('null', null);
    assert.ok((await cache.get<Buffer>('large'))?.equals(large));
    assert.equal(await cache.get('null'), null);
  },

  async 'a cache on it counts without loss'({ cache }) {
    await cache.set('n', 0);
    await times(30, () => cache.incr('n'));
    assert.equal(await cache.decr('n', 31), -1);
  },

  async 'a cache on it holds a lock against others, and through clear()'({ cache }) {
    await cache.lock('job', async () => {
      await cache.clear();
      await assert.rejects(
        cache.lock('job', { blocking: false }, () => 1),
        { code: 'CACHEPAGE_LOCKED' },
      );
    });
    assert.equal(await cache.lock('job', { blocking: false }, () => 'free'), 'free');
  },

  async 'a cache on it expires by tag'({ cache }) {
    await cache.set('tagged', 1, { tags: ['a', 'b'] });
    await cache.set('other', 2, { tags: ['c'] });
    assert.equal(await cache.get('tagged'), 1);
    await expireTags('b', { cache });
    assert.equal(await cache.get('tagged'), undefined);
    assert.equal(await cache.get('other'), 2);
  },

  async 'clear() spares another prefix'({ cache, neighbour }) {
    await cache.set('a', 'mine', null);
    await neighbour.set('a', 'theirs');
    await cache.clear();
    assert.equal(await cache.get('a'), undefined);
    assert.equal(await neighbour.get('a'), 'theirs');
    assert.equal(await cache.add('a', 'again'), true);
  },

  async 'it works again after close()'({ cache }) {
    await cache.set('a', 1);
    await cache.close();
    assert.equal(await cache.get('a'), 1);
  },
};

/**
 * The checks that every backend has to pass. `open` gives the backend, or a cache's URL or configuration;
 * it is called for each check, which uses keys of its own and clears them.
 *
 * @example
 * for (const { name, run } of backendContract(() => new MyBackend())) test(name, run);
 */
export function backendContract(
  open: () => Backend | string | CacheConfig | Promise<Backend | string | CacheConfig>,
): ContractCase[] {
  return Object.entries(CASES).map(([name, check]) => ({
    name,
    async run(): Promise<void> {
      const given = await open();
      const config = typeof given === 'string' || isBackend(given) ? { backend: given } : given;
      const keyPrefix = uniqueId();
      // A failing store would otherwise look like a store that misses.
      const errors: Error[] = [];
      const under = (prefix: string): Cache =>
        createCache({ deadline: 10, ...config, keyPrefix: prefix, onError: (error) => errors.push(error) });
      const [cache, neighbour] = [under(keyPrefix), under(`${keyPrefix}-2`)];
      const { shards, namespace } = (cache as ValueCache).core();
      // Idle sockets do not keep a process alive, and calls straight to a backend have no timer that does.
      const keepAlive = setInterval(() => undefined, MINUTE);
      try {
        await check({ cache, neighbour, backend: shards[0].store.backend, key: (key) => namespace + key });
      } finally {
        await Promise.allSettled([cache.clear(), neighbour.clear()]);
        await Promise.allSettled([cache.close(), neighbour.close()]);
        clearInterval(keepAlive);
      }
      if (errors[0]) throw errors[0];
    },
  }));
}
