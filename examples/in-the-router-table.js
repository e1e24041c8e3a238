// The handler knows nothing of caching; the routes decide.
const express = require('express');
const { cacheControl, cachePage, neverCache } = require('cachepage');

const time = (req, res) => res.send(new Date().toISOString());

const app = express();
app.get('/', cachePage(time, 60));
app.get('/for-everyone', cachePage('1h'), cacheControl({ public: true }), time);
app.get('/live', neverCache(time));

if (require.main === module) app.listen(process.env.PORT ?? 3000, '127.0.0.1');
module.exports = app;
