// A handler that is cached wherever it is routed.
const express = require('express');
const { cachePage, varyOnHeaders } = require('cachepage');

const greet = cachePage(60)(
  varyOnHeaders('Accept-Language')((req, res) => {
    res.send(req.acceptsLanguages('en', 'de') === 'de' ? 'Hallo' : 'Hello');
  }),
);

const app = express();
app.get('/', greet);

if (require.main === module) app.listen(process.env.PORT ?? 3000, '127.0.0.1');
module.exports = app;
