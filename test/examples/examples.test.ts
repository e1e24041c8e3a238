import { spawn } from 'node:child_process';
import { once } from 'node:events';
import request from 'supertest';
import { createApp } from '../../examples/site/app';
import { describeInBrowser } from '../support/browser';
import { cookiesOf, send, serve } from '../support/http';
import { ROOT, runNode } from '../support/processes';

test.each(['site-wide', 'at-the-definition', 'in-the-router-table', 'connect'])(
  '%s caches its page',
  async (name) => {
    const { server } = await serve(require(`../../examples/${name}`));
    const { text } = await request(server).get('/').expect('Cache-Status', 'cachepage; fwd=uri-miss');
    await request(server).get('/').expect('Cache-Status', 'cachepage; hit').expect(200, text);
  },
);

test('the custom backend passes the contract, under node:test', async () => {
  const { code, stdout } = await runNode([
    '--test',
    '--test-reporter=tap',
    'examples/custom-backend.test.js',
  ]);
  expect([code, stdout.match(/^\s*ok \d+ /gm).length > 10]).toEqual([0, true]);
});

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
    const site = await serve(createApp({ delay: 1 }));
    for (const round of [/^fwd/, /^hit/]) {
      for (const [language, word] of [
        ['en', 'Posts'],
        ['de', 'Beiträge'],
      ]) {
        const { text, cache, headers } = await site.get('/', {
          'accept-language': language,
          'accept-encoding': 'gzip',
        });
        expect([text.includes(`<h1>${word}`), round.test(cache), headers['content-encoding']]).toEqual([
          true,
          true,
          'gzip',
        ]);
      }
    }
  });

  test('expires a post and the index when the post is edited, and no other post', async () => {
    const site = await serve(createApp({ delay: 1 }));
    const form = { 'content-type': 'application/x-www-form-urlencoded' };
    const visitAll = () => Promise.all(['/', '/posts/1', '/posts/2'].map((path) => site.get(path)));
    await visitAll().then(visitAll);
    expect((await site.send('POST', '/posts/1', form, 'title=No')).status).toBe(403);
    const cookie = cookiesOf(await site.send('POST', '/login', form, 'name=ann'));
    await site.send('POST', '/posts/1', { ...form, cookie }, 'title=<b>New');
    const [index, post, other] = await visitAll();
    for (const { text } of [index, post]) expect(text).toContain('&lt;b&gt;New');
    expect(other.cache).toBe('hit');
  });
});

describeInBrowser('the site in Chromium', (openPage) => {
  test('a fresh page is not asked for again, a reload gets a 304, neverCache is fetched, and a login shows', async () => {
    const site = await serve(createApp({ delay: 1 }));
    const log = [];
    site.server.prependListener('request', ({ method, url }, res) =>
      res.on('finish', () => log.push(`${method} ${url} ${res.statusCode}`)),
    );
    const page = await openPage();
    const follow = (name) =>
      Promise.all([page.waitForEvent('load'), page.getByRole('link', { name }).click()]);

    await page.goto(site.url);
    for (const name of ['Clock', 'Posts', 'Clock', 'Posts']) await follow(name);
    expect(log.splice(0)).toEqual(['GET / 200', 'GET /clock 200', 'GET /clock 200']);
    await page.reload();
    expect(log.splice(0)).toEqual(['GET / 304']);

    await page.getByLabel('Name').fill('ann');
    await Promise.all([page.waitForEvent('load'), page.getByRole('button', { name: 'Log in' }).click()]);
    await follow('Posts');
    expect(await page.textContent('nav')).toContain('Hello, ann');
    expect(log).toEqual(['POST /login 303', 'GET /clock 200', 'GET / 200']);
  });
});
