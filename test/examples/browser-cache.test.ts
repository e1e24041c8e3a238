import { cacheMiddleware, neverCache } from 'cachepage';
import express from 'express';
import { describeInBrowser } from '../support/browser';
import { serve } from '../support/http';

describeInBrowser("a page without holes in Chromium's own cache", (openPage) => {
  test('a fresh page is not asked for again, a reload gets a 304, neverCache is fetched, and a login shows', async () => {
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
