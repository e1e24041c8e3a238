// Connect has no ETags of its own, so conditionalGet adds them.
const connect = require('connect');
const { cacheMiddleware, conditionalGet } = require('cachepage');

const app = connect();
app.use(conditionalGet());
app.use(cacheMiddleware({ timeout: 60 }));
app.use((req, res) => {
  res.setHeader('Content-Type', 'text/plain');
  res.end(`Rendered at ${new Date().toISOString()}`);
});

if (require.main === module) app.listen(process.env.PORT ?? 3000, '127.0.0.1');
module.exports = app;
