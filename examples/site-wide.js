// Caches every page of a site.
const compression = require('compression');
const express = require('express');
const { fetchFromCache, updateCache } = require('cachepage');

const app = express();
app.use(updateCache({ timeout: '10 minutes' }));
app.use(compression()); // what stands between the two halves runs on a hit as well
app.use(fetchFromCache());

app.get('/', (req, res) => res.send(`Rendered at ${new Date().toISOString()}`));

if (require.main === module) app.listen(process.env.PORT ?? 3000, '127.0.0.1');
module.exports = app;
