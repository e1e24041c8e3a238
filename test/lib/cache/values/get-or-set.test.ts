import { cacheFragment } from 'cachepage';
import { gate } from '../../../support/http';
import { backendOf } from '../../../support/backends';
import { describeStores } from '../../../support/stores';

/** Starts a `getOrSet` that has read the old data, and gives a function that lets it end. */
async function computing(cache) {
  const [started, finish] = [gate(), gate()];
  const result = cache.getOrSet('key', () => (started.open(), finish.then(() => 'old')));
  await started;
  return () => (finish.open(), result);
}

describeStores(['memory', 'file'], (store) => {
  describe.each([
    ['delete', (cache) => cache.delete('key')],
    ['deleteMany', (cache) => cache.deleteMany(['key'])],
    ['a set with no lifetime', (cache) => cache.set('key', 'new', 0)],
    ['clear', (cache) => cache.clear()],
  ])('%s', (_, remove) => {
    test('is not undone by a running getOrSet, even of another Cache on the store', async () => {
      const cache = store.open();
      const finish = await computing(cache);
      await remove(store.open());
      expect([await finish(), await cache.get('key')]).toEqual(['old', undefined]);
    });

    test('keeps a later call from joining the running one', async () => {
      const cache = store.open();
      const finish = await computing(cache);
      await remove(cache);
      expect(await cache.getOrSet('key', () => 'new')).toBe('new');
      expect([await finish(), await cache.get('key')]).toEqual(['old', 'new']);
    });

    test('does not overtake a value that is on its way to the store', async () => {
      const cache = store.open();
      const finish = await computing(cache);
      const backend = backendOf(cache);
      const [swap, sent, arrive] = [backend.swap.bind(backend), gate(), gate()];
      jest.spyOn(backend, 'swap').mockImplementationOnce(async (...args) => {
        await (sent.open(), arrive);
        return swap(...args);
      });
      const result = finish();
      await sent;
      const removal = remove(cache);
      await cache.get('other');
      arrive.open();
      await Promise.all([result, removal]);
      expect(await cache.get('key')).toBeUndefined();
    });
  });

  test('the delete of another key leaves a running getOrSet alone', async () => {
    const cache = store.open();
    const finish = await computing(cache);
    await cache.delete('other');
    expect([await finish(), await cache.get('key')]).toEqual(['old', 'old']);
  });
});

describeStores(['file'], (store) => {
  test("another process's clear is not undone by a running getOrSet", async () => {
    const cache = store.open();
    const finish = await computing(cache);
    // A cache that is given a backend object shares only the store with the first.
    await store.open({ backend: backendOf(store.open()) }).clear();
    expect([await finish(), await cache.get('key')]).toEqual(['old', undefined]);
  });
});

describeStores(['memory', 'file'], (store) => {
  test('a fragment that is nested in one of its own name is rendered, and other callers still share a run', async () => {
    const using = store.open();
    const inner = jest.fn(() => 'inner');
    const outer = () =>
      cacheFragment('nav', { using }, async () => `<${await cacheFragment('nav', { using }, inner)}>`);
    expect(await Promise.all([outer(), outer()])).toEqual(['<inner>', '<inner>']);
    expect([await outer(), inner.mock.calls.length]).toEqual(['<inner>', 1]);
  });

  test('two values that are nested in each other do not wait for each other', async () => {
    const cache = store.open();
    const started = { a: gate(), b: gate() };
    const load = (key, other) =>
      cache.getOrSet(key, async () => {
        started[key].open();
        await started[other];
        return key + (await cache.getOrSet(other, () => other));
      });
    expect(await Promise.all([load('a', 'b'), load('b', 'a')])).toEqual([
      expect.stringMatching(/^aba?$/),
      expect.stringMatching(/^bab?$/),
    ]);
  });

  test('a function that always asks for its own key fails, and leaves the key usable', async () => {
    const cache = store.open();
    const load = () => cache.getOrSet('key', load);
    await expect(load()).rejects.toThrow(/key" keeps asking for itself/);
    expect(await cache.getOrSet('key', () => 'value')).toBe('value');
  });
});
