// Middleware hands a tenant to the handler in random ways. The cached app answers as its uncached twin does.
import { AsyncLocalStorage } from 'node:async_hooks';
import express from 'express';
import fc from 'fast-check';
import * as current from 'cachepage';
import { serve } from '../../../support/http';
import { inMatrix, onlyInMatrix } from '../../../support/matrix';
import { hasRelease, releasedBuild } from '../../../support/released';

const [KEY, storage] = [Symbol('tenant'), new AsyncLocalStorage()];

class Box {
  #value;
  constructor(value) {
    this.#value = value;
  }
  open() {
    return this.#value;
  }
}

/** For each kind of input: how to wrap a value, and how to get it out again. */
const KINDS = {
  plain: [(value) => ({ list: [value] }), (held) => held.list[0]],
  instance: [(value) => new Box(value), (held) => held.open()],
  closure: [(value) => () => value, (held) => held()],
  class: [(value) => Object.assign(class {}, { value }), (held) => held.value],
  getter: [(value) => Object.defineProperty({}, 'value', { get: () => value }), (held) => held.value],
  proxy: [
    (value) => new Proxy({}, { get: (_, key) => (key === 'value' ? value : undefined) }),
    (held) => held.value,
  ],
  promise: [(value) => Promise.resolve(value), (held) => held],
  symbol: [(value) => ({ [KEY]: value }), (held) => held[KEY]],
};

const property = (holder, key) => [
  (req, res, held, next) => ((holder(req, res)[key] = held), next()),
  (req, res) => holder(req, res)[key],
];

/** For each place: how middleware puts something there, and how the handler finds it. */
const PLACES = {
  req: property((req) => req, 'held'),
  res: property((req, res) => res, 'held'),
  locals: property((req, res) => res.locals, 'held'),
  symbol: property((req) => req, KEY),
  getter: [
    (req, res, held, next) => (
      Object.defineProperty(req, 'lazy', { get: () => held, configurable: true }),
      next()
    ),
    (req) => req.lazy,
  ],
  context: [(req, res, held, next) => storage.run(held, next), () => storage.getStore()],
};

const input = fc.record({
  kind: fc.constantFrom(...Object.keys(KINDS)),
  place: fc.constantFrom(...Object.keys(PLACES)),
  // Whether a tenant's requests share one object, and whether the first tenant has any.
  isKept: fc.boolean(),
  skipsFirst: fc.boolean(),
});
const inputs = fc.uniqueArray(input, { selector: ({ place }) => place, minLength: 1, maxLength: 2 });
// The first tenant comes often enough to outlast any count of renders.
const visit = fc.record({ tenant: fc.constantFrom('a', 'b', 'c'), isKnown: fc.boolean() });
const visits = fc
  .array(visit, { minLength: 30, maxLength: 30 })
  .map((later) => [...Array(24).fill({ tenant: 'a', isKnown: false }), ...later]);

/** Resolves to the number of hits, or rejects with the first wrong page. */
async function compareWithTwin(cachepage, numRuns) {
  const scenes = new Map();
  const ahead = (req, res, next) => {
    const { list, kept } = scenes.get(req.path);
    const tenant = req.headers['x-tenant'];
    const step = ([{ kind, place, isKept, skipsFirst } = {}, ...rest]) => {
      if (!kind) return next();
      if (skipsFirst && tenant === 'a') return step(rest);
      const held = (isKept && kept.get(place + tenant)) || KINDS[kind][0](tenant);
      kept.set(place + tenant, held);
      PLACES[place][0](req, res, held, () => step(rest));
    };
    step(list);
  };
  const handler = async (req, res) => {
    const found = [];
    for (const { kind, place } of scenes.get(req.path).list) {
      const held = PLACES[place][1](req, res);
      found.push(held && (await KINDS[kind][1](held)));
    }
    res.status(found.includes('c') ? 403 : 200).json(found);
  };
  const cached = await serve(express().use(ahead, cachepage.cacheMiddleware({ autoVary: true }), handler));
  const twin = await serve(express().use(ahead, handler));
  const ask = (app, path, { tenant, isKnown }) =>
    app.get(path, { 'x-tenant': tenant, ...(isKnown && { cookie: 'sid=1' }) });

  let hits = 0;
  const holds = fc.asyncProperty(inputs, visits, async (list, visitors) => {
    const path = `/${scenes.size}`;
    scenes.set(path, { list, kept: new Map() });
    const expected = {};
    for (const one of visitors) {
      const right = (expected[one.tenant] ??= await ask(twin, path, one));
      const { status, text, cache } = await ask(cached, path, one);
      if (status !== right.status || text !== right.text)
        throw new Error(`Wrong page: ${text} for ${right.text}`);
      if (cache === 'hit') hits++;
    }
  });
  await fc.assert(holds, { numRuns, endOnFailure: true, includeErrorInReport: true });
  return hits;
}

const RUNS = Number(process.env.RUNS ?? inMatrix(40, 3));

beforeEach(() => void jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));

test('whatever holds the tenant, the cached app gives the answers of its twin', async () => {
  expect(await compareWithTwin(current, RUNS)).toBeGreaterThan(RUNS * 10);
}, 300_000);

const GUESSING = '0d65b72';
onlyInMatrix(() => {
  (hasRelease(GUESSING) || process.env.CI ? test : test.skip)(
    'the comparison finds a wrong page in the release that guessed, if git has that',
    () => expect(compareWithTwin(require(releasedBuild(GUESSING)), RUNS)).rejects.toThrow('Wrong page'),
    300_000,
  );
});
