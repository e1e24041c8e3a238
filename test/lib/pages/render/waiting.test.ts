import { cacheMiddleware, createCache } from 'cachepage';
import { backendOf, watched } from '../../../support/backends';
import { doing, gate, site, sleep, times, until } from '../../../support/http';

describe.each([
  ['in memory', () => createCache('memory://')],
  [
    'on a remote store',
    () => createCache({ backend: watched(backendOf(createCache('memory://'))), deadline: 20 }),
  ],
])('%s', (_, open) => {
  /** A site whose first render is held until five more requests wait for it. */
  async function withFollowers(lead, follow, { options = {}, headersOf = () => ({}) } = {}) {
    let arrived = 0;
    const go = gate();
    const app = await site(
      [doing(() => arrived++), cacheMiddleware({ cache: open(), maxWait: 60, ...options })],
      (req, res, n) => (n === 1 ? go.then(() => lead(req, res)) : follow(req, res, app)),
    );
    const leader = app.get('/', headersOf(0));
    leader.catch(() => {});
    await until(() => app.renders === 1);
    const followers = times(5, (index) => app.get('/', headersOf(index + 1)));
    await until(() => arrived === 6);
    await sleep(10);
    go.open();
    return { app, leader, followers };
  }

  // Ends only if all five are in the handler at once.
  const sideBySide = (req, res, app) => until(() => app.renders >= 6).then(() => res.send('own'));

  test.each([
    ['fails', () => Promise.reject(new Error('no'))],
    ['is private', (req, res) => res.set('Cache-Control', 'private').send('secret')],
    ['sets a cookie', (req, res) => res.cookie('a', 'b').send('secret')],
    ['turns out to be for a user', (req, res) => ((req.user = 'ann'), res.send('secret'))],
    ['is an event stream', (req, res) => res.type('text/event-stream').flushHeaders()],
    ['hangs', () => {}, { maxWait: 0.3 }],
  ])('when the first render %s, the rest run side by side', async (_, lead, options = {}) => {
    const { followers } = await withFollowers(lead, sideBySide, { options });
    expect((await followers).map(({ text }) => text)).toEqual(Array(5).fill('own'));
  });

  test('when the first client leaves, one of the rest renders for all', async () => {
    const { app, leader, followers } = await withFollowers(
      () => {},
      (req, res) => sleep(20).then(() => res.send('page')),
    );
    leader.abort();
    expect([(await followers).map(({ text }) => text), app.renders]).toEqual([Array(5).fill('page'), 2]);
  });

  test('those who waited for another variant get their own, rendered once', async () => {
    const respond = (req, res) => sleep(20).then(() => res.vary('X-Lang').send(req.get('x-lang')));
    const { app, followers } = await withFollowers(respond, respond, {
      headersOf: (index) => ({ 'x-lang': index % 2 ? 'de' : 'en' }),
    });
    expect([(await followers).map(({ text }) => text).join(), app.renders]).toEqual(['de,en,de,en,de', 2]);
  });

  test('different users do not wait for each other', async () => {
    const { followers } = await withFollowers(() => {}, sideBySide, {
      headersOf: (index) => (index ? { cookie: `sid=${index}` } : {}),
    });
    expect(await followers).toHaveLength(5);
  });

  test('a page that is known to be uncacheable makes nobody wait, until it is cacheable again', async () => {
    let cacheControl = 'private';
    const app = await site(cacheMiddleware({ cache: open(), maxWait: 60 }), async (req, res, n) => {
      if (n > 1) await until(() => app.renders >= 6);
      res.set('Cache-Control', cacheControl).send('page');
    });
    await app.get();
    await times(5, () => app.get());
    cacheControl = 'max-age=60';
    await until(async () => (await app.get()).cache === 'hit');
    expect(app.renders).toBeLessThanOrEqual(8);
  });
});
