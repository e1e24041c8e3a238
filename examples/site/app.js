const { randomBytes } = require('node:crypto');
const path = require('node:path');
const compression = require('compression');
const express = require('express');
const session = require('express-session');
const { Liquid } = require('liquidjs');
const {
  addCacheTags,
  cacheDashboard,
  cacheMetrics,
  cacheTags,
  expireTags,
  fetchFromCache,
  neverCache,
  updateCache,
} = require('cachepage');
const { WORDS, createDatabase } = require('./content');

// Good enough for a site that listens on loopback only. A real one checks for an administrator.
const isLocal = (req) => ['localhost', '127.0.0.1'].includes(req.hostname);

function chooseLanguage(req, res, next) {
  const lang = req.acceptsLanguages('en', 'de') || 'en';
  res.vary('Accept-Language');
  Object.assign(res.locals, {
    lang,
    words: WORDS[lang],
    name: req.session.name,
    now: new Date().toISOString(),
  });
  next();
}

function createApp({ delay = 700 } = {}) {
  const database = createDatabase(delay);
  const views = path.join(__dirname, 'views');
  const app = express().set('views', views).set('view engine', 'liquid');
  app.engine('liquid', new Liquid({ root: views, extname: '.liquid', outputEscape: 'escape' }).express());

  app.use('/cache', cacheDashboard({ authorize: isLocal }));
  app.get('/metrics', cacheMetrics());

  // A minute on the server, where an edit can expire a page; ten seconds in browsers, where it cannot.
  app.use(updateCache({ timeout: 60, browserTimeout: 10, query: { ignore: ['utm_*'] } }));
  app.use(compression());
  app.use(
    session({
      secret: randomBytes(32).toString('hex'),
      resave: false,
      saveUninitialized: false,
      cookie: { sameSite: 'lax' },
    }),
  );
  app.use(fetchFromCache());

  app.use(express.urlencoded(), chooseLanguage);

  app.get('/', cacheTags('posts'), async (req, res) => res.render('index', { posts: await database.all() }));

  app.get('/posts/:id', async (req, res, next) => {
    const post = await database.get(req.params.id);
    if (!post) return next();
    addCacheTags(res, `post:${post.id}`);
    res.render('post', { post });
  });

  app.post('/posts/:id', async (req, res, next) => {
    if (!req.session.name) return res.status(403).type('text').send('Log in first.');
    if (!req.body?.title) return res.status(400).type('text').send('A post needs a title.');
    const post = await database.rename(req.params.id, String(req.body.title));
    if (!post) return next();
    await expireTags([`post:${post.id}`, 'posts']);
    res.redirect(303, `/posts/${post.id}`);
  });

  app.get('/clock', neverCache, (req, res) => res.render('clock'));

  app.post('/login', (req, res) => {
    req.session.name = String(req.body?.name || 'guest');
    res.redirect(303, '/clock');
  });

  app.post('/logout', (req, res) =>
    req.session.destroy(() => res.clearCookie('connect.sid').redirect(303, '/')),
  );

  app.get('/sitemap.xml', async (req, res) => {
    res
      .type('xml')
      .render('sitemap', { origin: `${req.protocol}://${req.host}`, posts: await database.all() });
  });

  return app;
}

module.exports = { createApp };
