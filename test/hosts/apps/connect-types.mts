// Compiled where the types of Express are not installed, and never run.
import connect from 'connect';
import { cacheMiddleware, cachePage, etag } from 'cachepage';

connect()
  .use(cachePage(60, { key: (req) => req.headers.host }))
  .use('/a', cacheMiddleware({ timeout: (req, res) => res.statusCode }))
  .use(etag((req) => req.url));

// @ts-expect-error: only Express's request has this method
cachePage(60, { key: (req) => req.get('x') });
