// A site with sessions, logins, CSRF tokens, a nonce and flash messages, whose pages all its visitors share.
const { randomBytes } = require('node:crypto');
const path = require('node:path');
const compression = require('compression');
const flash = require('connect-flash');
const express = require('express');
const session = require('express-session');
const helmet = require('helmet');
const lusca = require('lusca');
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
const { holes } = require('./holes');
const { loginRoutes, passport } = require('./login');

// Good enough for a site that listens on loopback only. A real one checks for an administrator.
const isLocal = (req) => ['localhost', '127.0.0.1'].includes(req.hostname);

function makeNonce(req, res, next) {
  res.locals.nonce = randomBytes(16).toString('base64');
  next();
}

const directives = {
  scriptSrc: [(req, res) => `'nonce-${res.locals.nonce}'`],
  upgradeInsecureRequests: null, // This site has no TLS.
};

function chooseLanguage(req, res, next) {
  res.locals.language = req.acceptsLanguages('en', 'de') || 'en';
  res.locals.words = WORDS[res.locals.language];
  next();
}

/** The parameters are for the tests and the benchmark, which run this site behind other caches too. */
function createApp({
  database = createDatabase(700),
  storePages = updateCache({
    timeout: '1h',
    browserTimeout: 0,
    autoVary: true,
    holes,
    // Edits expire pages by their tags. Left on, this would expire the index at each login, which redirects there.
    expireOnWrite: false,
  }),
  lookUpPages = fetchFromCache(),
} = {}) {
  const app = express().set('views', path.join(__dirname, 'views')).set('view engine', 'ejs');

  app.use('/cache', cacheDashboard({ authorize: isLocal }));
  app.get('/metrics', cacheMetrics());

  app.use(storePages);
  // All of this runs for every request, on a hit too.
  app.use(compression(), makeNonce, helmet({ contentSecurityPolicy: { directives } }), express.urlencoded());
  // These are express-session's defaults, which it warns about if they are left out: everyone gets a session.
  app.use(session({ secret: randomBytes(32).toString('hex'), resave: true, saveUninitialized: true }));
  app.use(passport.session(), flash(), lusca.csrf(), chooseLanguage);
  app.use(lookUpPages);

  app.use(loginRoutes);

  app.get('/', cacheTags('posts'), async (req, res) => res.render('index', { posts: await database.all() }));

  app.get('/posts/:id', async (req, res, next) => {
    const post = await database.get(req.params.id);
    if (!post) return next();
    addCacheTags(res, `post:${post.id}`);
    res.render('post', { post });
  });

  app.post('/posts/:id', async (req, res, next) => {
    if (!req.user) return res.status(403).type('text').send('Log in first.');
    if (!req.body.title) return res.status(400).type('text').send('A post needs a title.');
    const post = await database.rename(req.params.id, String(req.body.title));
    if (!post) return next();
    await expireTags([`post:${post.id}`, 'posts']);
    req.flash('info', res.locals.words.saved);
    res.redirect(303, `/posts/${post.id}`);
  });

  app.get('/clock', neverCache, (req, res) => res.render('clock'));

  app.get('/sitemap.xml', async (req, res) => {
    res
      .type('xml')
      .render('sitemap', { origin: `${req.protocol}://${req.host}`, posts: await database.all() });
  });

  // lusca sets the status, and passes on an error, when a form's token is wrong.
  app.use((error, req, res, next) =>
    res.statusCode === 403 ? res.type('text').send('This form has expired. Reload its page.') : next(error),
  );

  return app;
}

module.exports = { createApp };
