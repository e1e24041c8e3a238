import { spawn } from 'node:child_process';
import { once } from 'node:events';
import express from 'express';
import { cacheMiddleware, neverCache } from 'cachepage';
import { Crowd } from '../../bench/site/crowd';
import { createSite, withoutHoles } from '../../bench/site/server';
import { createApp } from '../../examples/site/app';
import { createDatabase } from '../../examples/site/content';
import { PASSWORD } from '../../examples/site/login';
import { describeInBrowser } from '../support/browser';
import { cookiesOf, send, serve } from '../support/http';
import { onlyInMatrix } from '../support/matrix';
import { ROOT } from '../support/processes';

const startSite = () => serve(createApp({ database: createDatabase(1) }));

/** A visitor who keeps the session's cookie, and posts the token of the last page. */
function visitorOf(site) {
  const headers: Record<string, string> = {};
  let _csrf = '';
  const keep = (reply) => {
    if (reply.headers['set-cookie']) headers.cookie = cookiesOf(reply);
    _csrf = /name="_csrf" value="(.*?)"/.exec(reply.text)?.[1] ?? _csrf;
    return reply;
  };
  const get = (path) => site.get(path, headers).then(keep);
  const post = (path, fields) => {
    const form = { ...headers, 'content-type': 'application/x-www-form-urlencoded' };
    return site.send('POST', path, form, String(new URLSearchParams({ _csrf, ...fields }))).then(keep);
  };
  const logIn = (username, password = PASSWORD) =>
    get('/login')
      .then(() => post('/login', { username, password }))
      .then((reply) => get(reply.headers.location));
  return { get, post, logIn };
}

describe('the site', () => {
  test('starts with no server installed, and says what to try', async () => {
    const child = spawn(process.execPath, ['examples/site/server.js'], { cwd: ROOT, env: { PORT: '0' } });
    try {
      const banner = String((await once(child.stdout, 'data'))[0]);
      expect(banner).toContain('curl');
      expect((await send(/:(\d+)\//.exec(banner)[1], 'GET', '/cache')).status).toBe(200);
    } finally {
      child.kill();
    }
  });

  test('keeps a compressed copy for each language', async () => {
    const site = await startSite();
    for (const round of [/^fwd/, /^hit/]) {
      for (const [language, word] of Object.entries({ en: 'Posts', de: 'Beiträge' })) {
        const reply = await site.get('/', { 'accept-language': language, 'accept-encoding': 'gzip' });
        expect(reply.text).toContain(`<h1>${word}`);
        expect(reply.cache).toMatch(round);
        expect(reply.headers['content-encoding']).toBe('gzip');
      }
    }
  });

  test('caches its sitemap, and never its clock', async () => {
    const site = await startSite();
    const second = (path) => site.get(path).then(() => site.get(path));
    expect(await second('/sitemap.xml')).toMatchObject({
      cache: 'hit',
      text: expect.stringContaining(`<loc>${site.url}/posts/3</loc>`),
    });
    expect((await second('/clock')).cache).toMatch(/^fwd/);
  });

  test('expires a post and the index when the post is edited, and no other post', async () => {
    const site = await startSite();
    const visitAll = () => Promise.all(['/', '/posts/1', '/posts/2'].map((path) => site.get(path)));
    await visitAll().then(visitAll);
    const member = visitorOf(site);
    expect((await member.logIn('<i>member')).text).toContain('&lt;i&gt;member');
    await member.post('/posts/1', { title: '<b>New' });
    const [index, post, other] = await visitAll();
    for (const { text } of [index, post]) expect(text).toContain('&lt;b&gt;New');
    expect(other.cache).toBe('hit');
  });

  test('refuses a wrong password, an edit by a stranger, and a wrong token', async () => {
    const visitor = visitorOf(await startSite());
    expect((await visitor.logIn('member', 'wrong')).text).toContain('That password is wrong.');
    expect(await visitor.post('/posts/1', { title: 'No' })).toMatchObject({
      status: 403,
      text: 'Log in first.',
    });
    await visitor.logIn('member');
    expect((await visitor.post('/posts/1', { title: 'No', _csrf: 'wrong' })).status).toBe(403);
  });
});

// These repeat what the tests above and the library's own show, with a crowd and with a browser.
onlyInMatrix(() => {
  describe("the benchmark's crowd", () => {
    async function visit(caches, visitors) {
      const site = createSite(caches, 0);
      const crowd = new Crowd((await serve(site.app)).port, 1);
      await crowd.send({ visitors, atOnce: 2 });
      crowd.agent.destroy();
      return { ...crowd, renders: site.renders };
    }

    test('gets hits, and no wrong page', async () => {
      const { views, renders, faults, forms, refusedForms } = await visit({}, 16);
      expect({ views, faults, forms, refusedForms }).toEqual({
        views: 128,
        faults: {},
        forms: 8,
        refusedForms: 0,
      });
      expect(renders).toBeLessThan(views * 0.6);
    });

    test('notices the wrong pages of a cache that goes by the URL alone', async () => {
      const pages = new Map();
      const byUrl = (req, res, next) => {
        if (req.method !== 'GET') return next();
        if (pages.has(req.url)) return res.send(pages.get(req.url));
        const send = res.send.bind(res);
        res.send = (body) => (pages.set(req.url, body), send(body));
        next();
      };
      const { faults, refusedForms } = await visit(withoutHoles(byUrl), 8);
      expect(Object.keys(faults)).toEqual(expect.arrayContaining(['name', 'nonce', 'token']));
      expect(refusedForms).toBeGreaterThan(0);
    });
  });

  describeInBrowser('in Chromium', (openPage) => {
    test('on hits, scripts run under the nonce, forms post, and logging in and out shows at once', async () => {
      const site = await startSite();
      // Another visitor has every page rendered, with a nonce and a token of their own.
      for (const path of ['/', '/login', '/posts/3']) await site.get(path, { 'accept-language': 'en' });
      const page = await openPage();
      const errors = [];
      page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
      const seen = async (response) => ({
        isHit: (await response.headerValue('cache-status')) === 'cachepage; hit',
        scriptRan: await page.locator('#script-ran').isVisible(),
        user: await page.locator('#user').allTextContents(),
        messages: await page.getByRole('status').allTextContents(),
      });
      const click = async (role, name) => {
        const [response] = await Promise.all([
          page.waitForResponse((each) => each.status() !== 303),
          page.waitForEvent('load'),
          page.getByRole(role, { name }).click(),
        ]);
        return seen(response);
      };
      const stranger = { isHit: true, scriptRan: true, user: [], messages: [] };
      const member = { ...stranger, user: ['member'] };

      expect(await seen(await page.goto(site.url))).toEqual(stranger);
      expect(await click('link', 'Log in')).toEqual(stranger);
      await page.getByLabel('Name').fill('member');
      await page.getByLabel('Password').fill(PASSWORD);
      expect(await click('button', 'Log in')).toEqual({ ...member, messages: ['You are logged in.'] });
      expect(await seen(await page.reload())).toEqual(member);

      expect(await click('link', 'Expiring a page')).toEqual(member);
      await page.getByLabel('Title').fill('Edited');
      expect(await click('button', 'Save')).toEqual({
        ...member,
        isHit: false,
        messages: ['The post is saved.'],
      });
      expect(await page.textContent('h1')).toBe('Edited');

      await site.get('/', { 'accept-language': 'en' });
      expect(await click('button', 'Log out')).toEqual(stranger);
      expect(await click('link', 'Edited')).toMatchObject({ user: [] });
      expect(errors).toEqual([]);

      // The policy is in force: a script without the nonce does not run.
      await expect(page.addScriptTag({ content: 'document.title = "ran"' })).rejects.toThrow(
        /Security Policy/,
      );
    });

    test('without holes, a fresh page is not asked for again, a reload gets a 304, neverCache is fetched, and a login shows', async () => {
      const links = ['/', '/clock', '/login'].map((path) => `<a href="${path}">to ${path}.</a>`).join('');
      const show = (req, res) =>
        res.send(`<link rel="icon" href="data:,">${links}<p>${req.user ?? 'stranger'}`);
      const app = express()
        .use((req, res, next) => {
          Object.assign(req, { user: req.headers.cookie?.split('=')[1] });
          next();
        })
        .use(cacheMiddleware({ timeout: 60 }))
        .get('/', show)
        .get('/clock', neverCache, show)
        .get('/login', (req, res) => res.cookie('user', 'member').redirect(303, '/clock'));
      const site = await serve(app);
      const log = [];
      site.server.prependListener('request', ({ url }, res) =>
        res.on('finish', () => log.push(`${url} ${res.statusCode}`)),
      );
      const page = await openPage();
      const follow = (path) => Promise.all([page.waitForEvent('load'), page.click(`a[href="${path}"]`)]);

      await page.goto(site.url);
      for (const path of ['/clock', '/', '/clock', '/']) await follow(path);
      expect(log.splice(0)).toEqual(['/ 200', '/clock 200', '/clock 200']);
      await page.reload();
      expect(log.splice(0)).toEqual(['/ 304']);

      for (const path of ['/login', '/']) await follow(path);
      expect(await page.textContent('p')).toBe('member');
      expect(log).toEqual(['/login 303', '/clock 200', '/ 200']);
    });
  });
});
