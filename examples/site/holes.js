// The personal parts of the pages. These functions run for every response, and the handlers only on a miss.
const { readFileSync } = require('node:fs');
const path = require('node:path');
const ejs = require('ejs');

const [account, messages, editor] = ['account', 'messages', 'editor'].map((name) =>
  ejs.compile(readFileSync(path.join(__dirname, 'views/holes', `${name}.ejs`), 'utf8')),
);

const holes = {
  // This one is named like a local, so the views print `_csrf` as they would without a cache.
  _csrf: (req, res) => res.locals._csrf,
  account: { html: (req, res) => account({ ...res.locals, user: req.user }) },
  messages: { html: (req) => messages({ messages: req.flash('info') }) },
  editor: { html: (req, res, title) => (req.user ? editor({ ...res.locals, title }) : '') },
};

module.exports = { holes };
