import { types } from 'node:util';
import { createCache, expireTags } from 'cachepage';
import { gate, sleep, stopClock, times } from '../../../support/http';
import { ALL, describeStores } from '../../../support/stores';

describeStores(ALL, (store) => {
  test('values keep their types, falsy ones are hits, and what comes back is a copy', async () => {
    const cache = store.open();
    await cache.setMany({ a: null, b: 0, c: '', d: false, e: 2n ** 70n });
    expect([...(await cache.getMany('abcdef'.split(''))).values()]).toEqual([null, 0, '', false, 2n ** 70n]);
    expect([await cache.get('a', { default: 1 }), await cache.get('f', { default: 1 })]).toEqual([null, 1]);

    await cache.set('rich', {
      date: new Date(5),
      map: new Map([[1, new Set([2])]]),
      bytes: Buffer.from('abc'),
    });
    const [first, second] = await Promise.all([cache.get('rich'), cache.get('rich')]);
    first.bytes.fill(0);
    expect([types.isDate(second.date), +second.date, second.map.get(1).has(2)]).toEqual([true, 5, true]);
    expect([second.bytes.toString(), (await cache.get('rich')).bytes.toString()]).toEqual(['abc', 'abc']);
  });

  test('any string is a key of its own', async () => {
    const cache = store.open({ validateKey: () => {} });
    const keys = [
      '',
      ' ',
      'a b',
      'a\r\nb',
      '\0',
      'é',
      'É',
      '\ud800',
      '\ud801',
      '../x',
      "';--",
      'k'.repeat(999),
      'k'.repeat(998),
    ];
    expect(await cache.setMany(keys.map((key, index) => [key, index]))).toEqual([]);
    expect([...(await cache.getMany(keys)).values()]).toEqual(keys.map((_, index) => index));
  });

  test('timeouts end a value, and zero removes it', async () => {
    const advance = stopClock(Date.now());
    const cache = store.open({ timeout: 100 });
    const timeouts = {
      standard: undefined,
      text: '1 minute',
      date: new Date(Date.now() + 30_000),
      never: null,
      month: '31 days',
    };
    for (const [key, timeout] of Object.entries(timeouts)) await cache.set(key, 1, timeout);
    const left = [];
    for (const seconds of [29, 1, 30, 40, 31 * 86_400]) {
      advance(seconds);
      left.push([...(await cache.getMany(Object.keys(timeouts))).keys()].join());
    }
    expect(left).toEqual([
      'standard,text,date,never,month',
      'standard,text,never,month',
      'standard,never,month',
      'never,month',
      'never',
    ]);
    await cache.set('never', 2, 0);
    expect(await cache.has('never')).toBe(false);
  });

  test('getEntry tells when a value was made and when it ends; incr keeps that, and touch moves the end', async () => {
    const advance = stopClock(Date.now());
    const [cache, made] = [store.open(), Date.now()];
    await cache.set('n', 1, 60);
    advance(10);
    await cache.incr('n', 2 ** 40);
    expect(await cache.getEntry('n')).toEqual({
      value: 2 ** 40 + 1,
      createdAt: new Date(made),
      expiresAt: new Date(made + 60_000),
    });
    expect([await cache.touch('n', null), await cache.touch('missing')]).toEqual([true, false]);
    expect(await cache.getEntry('n')).toMatchObject({ createdAt: new Date(made), expiresAt: null });
  });

  test('incr rejects on a missing key and on a value that is no number', async () => {
    const cache = store.open();
    await cache.set('text', '1');
    await expect(cache.incr('missing')).rejects.toMatchObject({ code: 'CACHEPAGE_MISSING_KEY' });
    await expect(cache.decr('text')).rejects.toThrow('the value of "text" must be a number');
    expect([await cache.has('missing'), await cache.get('text')]).toEqual([false, '1']);
  });

  test('versions keep values apart, and a value moves between them with its tags', async () => {
    const cache = store.open({ version: 2 });
    await cache.set('k', 'two', { tags: 't' });
    await cache.set('k', 'one', { version: 1 });
    expect([await cache.incrVersion('k'), await cache.decrVersion('k', { version: 1 })]).toEqual([3, 0]);
    expect(await times(4, (version) => cache.get('k', { version }))).toEqual([
      'one',
      undefined,
      undefined,
      'two',
    ]);
    await expect(cache.incrVersion('k')).rejects.toMatchObject({ code: 'CACHEPAGE_MISSING_KEY' });
    await expireTags('t', { cache });
    expect(await cache.has('k', { version: 3 })).toBe(false);
  });

  test('getOrSet computes once however many ask, and again after changedAt', async () => {
    const advance = stopClock(Date.now());
    const cache = store.open();
    let runs = 0;
    const compute = () => sleep(20).then(() => ({ run: ++runs }));
    const values = await times(50, () => cache.getOrSet('k', compute));
    expect([runs, new Set(values).size, values[49].run]).toEqual([1, 50, 1]);
    expect((await cache.getOrSet('k', compute, { changedAt: new Date(Date.now() - 1) })).run).toBe(1);
    advance(1);
    expect((await cache.getOrSet('k', compute, { changedAt: new Date(Date.now()) })).run).toBe(2);
    expect([await cache.getOrSet('plain', 5), await cache.getOrSet('plain', 6)]).toEqual([5, 5]);
  });

  test('getOrSet passes a failure on, and keeps nothing of it', async () => {
    const cache = store.open();
    await expect(cache.getOrSet('k', () => Promise.reject(new Error('no')))).rejects.toThrow('no');
    expect(await cache.getOrSet('k', () => 'yes')).toBe('yes');
  });

  test('a computation that an expiry overtakes is neither stored nor waited for', async () => {
    const cache = store.open();
    const [started, finish] = [gate(), gate()];
    const slow = cache.getOrSet('k', () => (started.open(), finish.then(() => 'old')), { tags: 't' });
    await started;
    await expireTags('t', { cache });
    expect(await cache.getOrSet('k', () => 'new', { tags: 't', timeout: 0 })).toBe('new');
    finish.open();
    expect([await slow, await cache.get('k')]).toEqual(['old', undefined]);
  });

  test('a lock gives its result, is freed by a failure, and makes others wait or give up', async () => {
    const cache = store.open();
    await expect(cache.lock('job', () => Promise.reject(new Error('no')))).rejects.toThrow('no');
    let waiting;
    const result = await cache.lock('job', { blocking: false }, async () => {
      waiting = cache.lock('job', () => 'second');
      await expect(cache.lock('job', { blockingTimeout: 0.05 }, () => 1)).rejects.toThrow(
        'the lock "job" is held',
      );
      return 'first';
    });
    expect([result, await waiting]).toEqual(['first', 'second']);
  });

  test("a holder whose lock has lapsed does not free the next holder's", async () => {
    const cache = store.open();
    const [firstHolds, secondHolds, done] = [gate(), gate(), gate()];
    const first = cache.lock('job', { timeout: 0.1 }, () => (firstHolds.open(), secondHolds));
    await firstHolds;
    const second = cache.lock('job', () => (secondHolds.open(), done));
    await first;
    await expect(cache.lock('job', { blocking: false }, () => 1)).rejects.toMatchObject({
      code: 'CACHEPAGE_LOCKED',
    });
    done.open();
    await second;
  });

  test('close() lets a write that is under way finish', async () => {
    const cache = store.open();
    const [stored] = await Promise.all([cache.set('k', 1, { tags: 't' }), cache.close()]);
    expect([stored, await store.open().get('k')]).toEqual([true, 1]);
  });

  test('many keys go in and come out at once', async () => {
    const cache = store.open();
    const keys = Array.from({ length: 600 }, (_, index) => `k${index}`);
    await cache.setMany(new Map(keys.map((key) => [key, key])));
    await cache.deleteMany(keys.slice(0, 50));
    expect([...(await cache.getMany(keys))]).toEqual(keys.slice(50).map((key) => [key, key]));
  });
});

test('a count that the store keeps declining fails after a few tries', async () => {
  const swap = jest.fn(async () => false);
  const backend = { getMany: async (keys) => keys.map(() => undefined), set: swap, swap, delete: swap };
  const cache = createCache({ backend: { ...backend, clear: async () => {} }, onError() {} });
  await expect(cache.incr('n', 1, { initial: 0 })).rejects.toMatchObject({ code: 'CACHEPAGE_STORE_FAILED' });
  expect(swap.mock.calls.length).toBeLessThan(30);
});
