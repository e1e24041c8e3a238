// Random handlers read and write random inputs, for random visitors. The cached app answers as the uncached one does.
import cookieParser from 'cookie-parser';
import express from 'express';
import fc from 'fast-check';
import { cacheMiddleware, hole } from 'cachepage';
import { doing, serve } from '../../../support/http';
import { inMatrix } from '../../../support/matrix';

const KEYS = ['a', 'b'];
const hidden = new WeakMap();
const sorted = (bag) => Object.entries(bag ?? {}).filter(([key, value]) => KEYS.includes(key) && value);
const ofOurs = (names) => names.filter((name) => /^x-[ab]$/.test(name)).sort();

/** Each way to read an input. */
const READS = {
  header: (req, res, key) => req.headers[`x-${key}`],
  get: (req, res, key) => req.get(`X-${key}`),
  hasHeader: (req, res, key) => `x-${key}` in req.headers,
  headerNames: (req) => ofOurs(Object.keys(req.headers)),
  distinct: (req, res, key) => req.headersDistinct[`x-${key}`],
  raw: (req, res, key) => req.rawHeaders.includes(`x-${key}`),
  cookie: (req, res, key) => req.cookies[key],
  cookies: (req) => sorted(req.cookies),
  session: (req, res, key) => req.session[key],
  wholeSession: (req) => sorted(req.session),
  cart: (req) => req.session.cart?.items ?? 0,
  sessionByLocal: (req, res, key) => res.locals.session[key],
  local: (req, res, key) => res.locals[key],
  locals: (req, res) => sorted({ ...res.locals }),
  property: (req, res, key) => req[key],
  hasProperty: (req, res, key) => key in req,
  ownProperty: (req, res, key) => req.hasOwnProperty(key), // eslint-disable-line no-prototype-builtins
  deep: (req) => req.settings.list,
  user: (req) => req.user?.id,
  getter: (req) => req.lazy,
  helper: (req, res, key) => req.helper(key),
  closure: (req, res) => res.locals.closure(),
  responseProperty: (req, res, key) => res[key],
  responseHeader: (req, res, key) => res.getHeader(`x-${key}`),
  responseHeaders: (req, res) => ofOurs(Object.keys(res.getHeaders())),
  responseHeaderNames: (req, res) => ofOurs(res.getHeaderNames()),
  hole: (req, res, key) => hole(res, 'who', key),
};

const WRITES = {
  setHeader: (req, res, key, value) => (req.headers[`x-${key}`] = value),
  deleteHeader: (req, res, key) => delete req.headers[`x-${key}`],
  setCookie: (req, res, key, value) => (req.cookies[key] = value),
  sendCookie: (req, res, key, value) => res.cookie(key, value),
  setSession: (req, res, key, value) => (req.session[key] = value),
  deleteSession: (req, res, key) => delete req.session[key],
  fillCart: (req, res, key, value) => req.session.cart?.items.push(value),
  setLocal: (req, res, key, value) => (res.locals[key] = value),
  deleteLocal: (req, res, key) => delete res.locals[key],
  setProperty: (req, res, key, value) => (req[key] = value),
  deleteProperty: (req, res, key) => delete req[key],
  pushDeep: (req, res, key, value) => req.settings.list.push(value),
  setResponseProperty: (req, res, key, value) => (res[key] = value),
  setResponseHeader: (req, res, key, value) => res.headersSent || res.setHeader(`x-${key}`, value),
  appendResponseHeader: (req, res, key, value) => res.headersSent || res.appendHeader(`x-${key}`, value),
  removeResponseHeader: (req, res, key) => res.headersSent || res.removeHeader(`x-${key}`),
};

const HIDDEN_READS = { hidden: (req) => hidden.get(req) };

const [key, value] = [fc.constantFrom(...KEYS), fc.constantFrom('1', '2')];
const bag = fc.dictionary(key, value, { maxKeys: 2, noNullPrototype: true });

/** Steps work on few kinds of input, so that they meet each other, and so that visitors often agree on them. */
const FAMILIES = [
  /^(header|get|hasHeader|headerNames|distinct|raw|setHeader|deleteHeader|helper|getter)$/,
  /cookie/i,
  /session|cart/i,
  /local|closure/i,
  /property|deep|user/i,
  /responseHeader/i,
  /./,
];

function programs(more = []) {
  const names = [...Object.keys(READS), ...Object.keys(WRITES)];
  return fc.constantFrom(...FAMILIES).chain((family) => {
    const name = fc.constantFrom(
      ...names.filter((each) => family.test(each)),
      'hole',
      'wait',
      'flush',
      ...more,
    );
    // A step with `skips` passes over the next if it has found something, so renders differ in what they read.
    return fc.array(fc.record({ name, key, value, skips: fc.boolean() }), { minLength: 1, maxLength: 4 });
  });
}

const visitor = fc.record({
  name: fc.constantFrom(undefined, undefined, 'ann', 'bob'),
  ...Object.fromEntries(
    ['headers', 'cookies', 'session', 'locals', 'req', 'res', 'resHeaders'].map((kind) => [kind, bag]),
  ),
});

/** A few visitors, each of whom comes as a stranger, then as they are, and then as a stranger again. */
const visits = fc.array(visitor, { minLength: 2, maxLength: 3 }).map((all) => {
  const strangers = all.map((each) => ({ ...each, name: undefined, cookies: {} }));
  return [...strangers, ...all, ...strangers];
});

function helper(header) {
  return this.headers[`x-${header}`];
}

/** Serves a cached and an uncached app. Both take the program and the visitor from `scene`. */
async function twoApps(hidesUser) {
  const scene = { programs: {}, visitor: undefined };
  const ahead = doing((req, res) => {
    // A request that the cache makes in the background has no visitor.
    const { name, ...has } = req.headers['x-visit'] ? scene.visitor : {};
    if (name && !hidesUser) req.user = { id: name };
    req.session = { ...has.session, ...(has.session?.a && { cart: { items: [has.session.a] } }) };
    req.settings = { list: Object.values(has.req ?? {}) };
    req.helper = helper;
    Object.defineProperty(req, 'lazy', { get: () => req.headers['x-a'], configurable: true });
    Object.assign(req, has.req);
    Object.assign(res, has.res);
    Object.assign(res.locals, has.locals, {
      session: req.session,
      closure: () => (hidesUser ? undefined : name),
    });
    for (const [header, text] of Object.entries(has.resHeaders ?? {})) res.setHeader(`x-${header}`, text);
    const { session } = req;
    if (req.headers['x-visit']) scene.session = session;
  });
  const hide = doing((req) => hidden.set(req, req.cookies.sid && `secret of ${req.cookies.sid}`));
  const who = (req, res, text) => `${text}:${req.cookies.sid}`;

  const handler = async (req, res) => {
    let [output, isSkipped] = ['', false];
    for (const step of scene.programs[req.path]) {
      if (isSkipped) isSkipped = false;
      else if (step.name === 'wait') await new Promise(setImmediate);
      else if (step.name === 'flush') output = (res.write(`${output}|`), '');
      else if (step.name === 'sendCookie' && res.headersSent) continue;
      else if (step.name in WRITES) WRITES[step.name](req, res, step.key, step.value);
      else {
        const found = { ...READS, ...HIDDEN_READS }[step.name](req, res, step.key);
        output += `${JSON.stringify(found)};`;
        isSkipped = step.skips && Boolean(found);
      }
    }
    res.end(output);
  };
  const start = (options) =>
    serve(
      express().use(cookieParser(), hide, ahead, cacheMiddleware({ holes: { who }, ...options }), handler),
    );
  const [cached, uncached] = [await start({ autoVary: true }), await start({ skip: () => true })];

  async function ask(app, path, one) {
    scene.visitor = one;
    const cookie = Object.entries({ ...one.cookies, ...(one.name && { sid: one.name }) })
      .map((pair) => pair.join('='))
      .join('; ');
    const own = Object.entries(one.headers).map(([name, text]) => [`x-${name}`, text]);
    const { status, text, headers, cache } = await app.get(path, {
      'x-visit': '1',
      ...Object.fromEntries(own),
      ...(cookie && { cookie }),
    });
    const [sent, session] = [[headers['x-a'], headers['x-b'], headers['set-cookie']], { ...scene.session }];
    return { answer: { status, text, sent, session }, isHit: cache === 'hit' };
  }
  return { scene, ask, cached, uncached };
}

beforeEach(() => void jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));

const RUNS = Number(process.env.RUNS ?? inMatrix(50, 10));

test('the cached app gives the answers of the uncached one, and leaves the same sessions', async () => {
  const { scene, ask, cached, uncached } = await twoApps(false);
  let [paths, hitsOfKnown] = [0, 0];
  await fc.assert(
    fc.asyncProperty(programs(), visits, async (program, visitors) => {
      const path = `/${++paths}`;
      scene.programs[path] = program;
      const expected = new Map();
      for (const one of visitors) {
        if (!expected.has(one)) expected.set(one, (await ask(uncached, path, one)).answer);
        const { answer, isHit } = await ask(cached, path, one);
        expect(answer).toEqual(expected.get(one));
        if (isHit && one.name) hitsOfKnown++;
      }
    }),
    { numRuns: RUNS },
  );
  expect(hitsOfKnown).toBeGreaterThan(RUNS / 5);
}, 300_000);

test("with the user hidden in a WeakMap, nobody sees another's data", async () => {
  const { scene, ask, cached } = await twoApps(true);
  let [paths, hitsOfKnown, ownSecrets] = [0, 0, 0];
  await fc.assert(
    fc.asyncProperty(programs(['hidden']), visitor, async (program, like) => {
      const path = `/${++paths}`;
      scene.programs[path] = [{ name: 'hidden' }, ...program];
      // They differ in nothing but who they are, and the members come first.
      for (const name of ['ann', 'bob', 'cyd', undefined, 'ann', 'bob']) {
        const { answer, isHit } = await ask(cached, path, { ...like, name, cookies: {} });
        const secrets = answer.text.match(/(?<=secret of )\w+/g) ?? [];
        expect(secrets.filter((owner) => owner !== name)).toEqual([]);
        ownSecrets += secrets.length;
        if (isHit && name) hitsOfKnown++;
      }
    }),
    { numRuns: RUNS / 2 },
  );
  expect(Math.min(hitsOfKnown, ownSecrets)).toBeGreaterThan(RUNS / 5);
}, 300_000);
