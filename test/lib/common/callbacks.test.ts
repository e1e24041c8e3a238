import { cacheMiddleware, configureCaches, createCache, hole, warmPages } from 'cachepage';
import { doing, gate, site } from '../../support/http';

const fail = () => {
  throw new Error('no');
};

test.each([
  ['throws', fail],
  ['rejects', async () => fail()],
])('an onRound that %s gives a warning, and the warming goes on', async (_, onRound) => {
  const twice = gate();
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {
    if (warn.mock.calls.length === 2) twice.open();
  });
  const warming = warmPages((req, res) => res.end(), [], { every: 0.001, onRound });
  await twice;
  warming.stop();
  expect(warn).toHaveBeenCalledWith('warmPages: onRound failed: no', 'CacheWarmingWarning');
});

describe('the promise of a callback that should not be async has its rejection handled', () => {
  const promise = { then: jest.fn() };
  afterEach(() => promise.then.mockClear());

  test.each(['key', 'user', 'skip', 'refresh', 'tags', 'timeout'])('%s', async (option) => {
    configureCaches({ default: { backend: 'locmem://', onError() {} } });
    await (await site(cacheMiddleware({ [option]: () => promise }))).get();
    expect(promise.then).toHaveBeenCalledWith(undefined, expect.any(Function));
  });

  test.each(['keyFunction', 'validateKey'])('%s', async (option) => {
    await Promise.allSettled([createCache({ backend: 'locmem://', [option]: () => promise }).get('key')]);
    expect(promise.then).toHaveBeenCalledWith(undefined, expect.any(Function));
  });
});

test.each([
  ['synchronous', () => 'ann'],
  ['async', async () => 'ann'],
])('outer middleware that throws after a %s hole fails only that request', async (_, who) => {
  configureCaches({ default: { backend: 'locmem://', onError() {} } });
  const broken = doing((req, res) => (res.end = fail));
  const app = await site([broken, cacheMiddleware({ holes: { who } })], (req, res) =>
    res.send(hole(res, 'who')),
  );
  await expect(app.get()).rejects.toMatchObject({ code: 'ECONNRESET' });
});
