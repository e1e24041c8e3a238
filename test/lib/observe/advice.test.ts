import cookieSession from 'cookie-session';
import express from 'express';
import session from 'express-session';
import { cacheDashboard, cachePage } from 'cachepage';
import { processWide } from '../../../lib/common/process-wide';
import { cookiesOf, serve, site, times } from '../../support/http';

describe("a route's best change", () => {
  let routes = 0;

  async function changeAfter(options, visit) {
    const route = `/${++routes}`;
    const app = express().use('/cache', cacheDashboard({ authorize: () => true }));
    app.all(route, cachePage(options), (req, res) => {
      if (req.query.set) res.cookie('a', 'b');
      res.status(Number(req.query.status ?? 200)).send(req.get('cookie') ?? 'page');
    });
    const { send, get } = await serve(app);
    await visit((query = '', headers = {}, method = 'GET') => send(method, route + query, headers));
    return JSON.parse((await get('/cache?part=stats')).text).routes[route].change;
  }
  const known = (request) => request('', { cookie: 'sid=1' });
  const setting = (request) => request('?set=1');

  test.each([
    [{}, known, /^Turn `autoVary` on/],
    [{}, setting, /^Turn `autoVary` on/],
    [{ autoVary: true }, known, /^Print what differs by visitor through holes/],
    [{ autoVary: true }, setting, /^Move what sets the cookie/],
    [{ autoVary: true, anonymousOnly: true }, known, /^`anonymousOnly` keeps identified visitors out/],
  ])('fits the options %j (%#)', async (options, visit, advice) => {
    expect(await changeAfter(options, visit)).toEqual({ advice: expect.stringMatching(advice), requests: 1 });
  });

  test('is for the most frequent reason that can be helped', async () => {
    const change = await changeAfter({}, async (request) => {
      await known(request);
      for (const query of ['?status=404', '?status=410']) await request(query);
      await times(3, () => request('', {}, 'POST'));
    });
    expect(change).toEqual({ advice: 'Add the status to `statuses`.', requests: 2 });
  });

  test('is absent where it would add under 1% to the hits', async () => {
    const change = await changeAfter({}, async (request) => {
      await known(request);
      await times(102, () => request());
    });
    expect(change).toBeUndefined();
  });

  test('is to store less where pages are seldom served, and absent where all is well', async () => {
    expect(await changeAfter({}, (request) => times(20, (n) => request(`?n=${n}`)))).toEqual({
      advice: expect.stringContaining('stored more often than they are served'),
      requests: 20,
    });
    expect(await changeAfter({}, (request) => times(2, () => request()))).toBeUndefined();
  });
});

describe("the warning that the session's cookie is ignored", () => {
  const stored = (name) => session({ name, secret: 'key', resave: false, saveUninitialized: false });
  const signed = (name) => cookieSession({ name, keys: ['key'] });
  beforeEach(() => void (processWide('session warning', () => ({})).isGiven = false));

  test.each([
    ['express-session', [stored('shop')], { cookies: { ignore: ['sh*'] } }, 'shop'],
    ['cookie-session', [signed('shop')], { cookies: 'ignore' }, 'shop'],
    [
      'cookie-session with its default name',
      [cookieSession({ keys: ['key'] })],
      { cookies: 'ignore' },
      'session',
    ],
    ['a session behind the look-up', [], { cookies: { ignore: ['shop'] } }, 'shop'],
    ['a name that sessions usually have', [], { cookies: 'ignore' }, 'PHPSESSID'],
    ['another ignored cookie', [stored('shop')], { cookies: { ignore: ['theme'] } }, undefined],
    ['a session that joins the key', [stored('shop')], { cookies: { vary: ['shop'] } }, undefined],
    ['autoVary', [stored('shop')], { cookies: 'ignore', autoVary: true }, undefined],
  ])('with %s', async (_, ahead, options, name) => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const app = await site(
      [...ahead, cachePage(options), ...(ahead.length > 0 ? [] : [stored('shop')])],
      (req, res) => {
        req.session.cart = 1;
        res.send('page');
      },
    );
    const cookie = `${name === 'PHPSESSID' ? name : 'theme'}=1; ${cookiesOf(await app.get())}`;
    await times(2, () => app.get('/', { cookie }));
    const warnings = warn.mock.calls.filter(([, type]) => type === 'CacheSessionWarning');
    const wording = new RegExp(`^cachePage: the cookies option ignores "${name}", which is the session's`);
    expect(warnings.map(([message]) => message)).toEqual(name ? [expect.stringMatching(wording)] : []);
  });
});
