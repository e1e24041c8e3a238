// Pages with inputs and holes on every store: hits, waiting, stale answers, warming and expiry.
import {
  cacheFragment,
  cacheMiddleware,
  expirePage,
  expirePrefix,
  expireTags,
  hole,
  warmPages,
} from 'cachepage';
import { doing, gate, site, stopClock, times, until } from '../../../support/http';
import { ALL, describeStores } from '../../../support/stores';

const PADDING = '.'.repeat(2000);
const identify = doing((req, res) => {
  req.name = /sid=(\w+)/.exec(req.headers.cookie)?.[1];
  res.locals.theme = req.headers['accept-language'];
});
const as = (name, theme = 'dark') => ({
  host: 'site.test',
  'accept-language': theme,
  'accept-encoding': 'gzip',
  ...(name && { cookie: `sid=${name}` }),
});
const page = (name, theme, version) => `${name} ${theme} ${version}${PADDING}`;

describeStores(ALL, (store) => {
  async function start(options = {}) {
    const cache = store.open();
    const state = { version: 1, hold: undefined, fails: false, arrivals: 0 };
    const holes = { name: async (req) => req.name ?? 'stranger' };
    const cached = cacheMiddleware({ cache, timeout: 60, autoVary: true, holes, tags: ['post'], ...options });
    const app = await site([identify, doing(() => state.arrivals++), cached], async (req, res) => {
      await state.hold;
      if (state.fails) return res.sendStatus(500);
      const name = await cacheFragment('name', { using: cache }, () => hole(res, 'name'));
      res.send(page(name, res.locals.theme, state.version));
    });
    const get = (...who) => app.get('/blog/7', as(...who));
    const hitFor = (...who) => until(() => get(...who).then((reply) => reply.cache === 'hit' && reply.text));
    return { app, cache, state, get, hitFor };
  }

  test('each value of an input has a page, which every kind of expiry removes', async () => {
    const { cache, state, get, hitFor } = await start();
    for (const expire of [
      () => expirePage('/blog/7', { cache }),
      () => expirePrefix('/blog', { cache }),
      () => expireTags('post', { cache }),
    ]) {
      for (const theme of ['dark', 'light']) await hitFor(undefined, theme);
      expect([await get('ann'), await get('bob', 'light')]).toMatchObject([
        { cache: 'hit', text: page('ann', 'dark', state.version) },
        { cache: 'hit', text: page('bob', 'light', state.version) },
      ]);
      state.version++;
      await expire();
      expect((await get('ann')).text).toBe(page('ann', 'dark', state.version));
      expect((await get('ann', 'light')).text).toBe(page('ann', 'light', state.version));
    }
  });

  test('those who wait for a render get it only if their inputs agree, with their own holes', async () => {
    const { app, state, get } = await start({ maxWait: 20 });
    state.hold = gate();
    const first = get();
    await until(() => app.renders === 1);
    const others = [times(3, () => get()), get(undefined, 'light'), get('ann')];
    await until(() => state.arrivals === 6);
    state.hold.open();
    const [same, light, ann] = await Promise.all(others);
    expect([await first, ...same].map(({ text }) => text)).toEqual(
      Array(4).fill(page('stranger', 'dark', 1)),
    );
    expect([light.text, ann.text]).toEqual([page('stranger', 'light', 1), page('ann', 'dark', 1)]);
    expect(app.renders).toBeLessThanOrEqual(3);
  });

  test('a member gets a stale page, which is refreshed as a stranger, and stands in for an error', async () => {
    const advance = stopClock();
    const { state, get, hitFor } = await start({ staleWhileRevalidate: 30, staleIfError: 600 });
    await hitFor();
    state.version++;
    advance(70);
    expect(await get('ann')).toMatchObject({
      cache: expect.stringContaining('stale-while-revalidate'),
      text: page('ann', 'dark', 1),
    });
    expect(await hitFor('bob')).toBe(page('bob', 'dark', 2));
    state.fails = true;
    advance(200);
    expect(await get('cyd')).toMatchObject({ status: 200, text: page('cyd', 'dark', 2) });
  });

  test('a page that is warmed, or that two members have asked for, is a hit for a third', async () => {
    const { app, get, hitFor } = await start();
    await warmPages(app.app, ['http://site.test/blog/7'], { headers: { 'Accept-Language': 'dark' } });
    expect(await get('ann')).toMatchObject({ cache: 'hit', text: page('ann', 'dark', 1) });
    for (const name of ['ann', 'bob']) await get(name, 'light');
    expect(await hitFor('cyd', 'light')).toBe(page('cyd', 'light', 1));
  });
});
