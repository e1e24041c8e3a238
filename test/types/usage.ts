// Compiled, and never run.
import http from 'node:http';
import connect from 'connect';
import express, { type Request, type Response } from 'express';
import { Cluster, Redis } from 'ioredis';
import { Pool } from 'pg';
import * as cachepage from 'cachepage';

const { cache, cacheControl, cachePage, condition, neverCache, varyOnCookie, varyOnHeaders } = cachepage;

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** Compiles only if the value has exactly this type, so `any` does not pass. */
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...same: Same<Actual, Expected> extends true ? [] : [never]
) => void;

const app = express();

app.get(
  '/a/:id',
  cachePage(60)((req, res) => res.json(is<string>()(req.params.id))),
);
app.get(
  '/b/:id',
  cachePage((req, res) => res.json(is<string>()(req.params.id)), 60),
);
app.get('/c/:id', neverCache(varyOnCookie((req, res) => res.json(is<string>()(req.params.id)))));
app.get(
  '/d/:id',
  cacheControl({ maxAge: 1 })(varyOnHeaders('A')(async (req, res) => res.json(is<string>()(req.params.id)))),
);
app.get('/e/:id', cachePage(60), neverCache, condition({ etag: () => 'v' }), (req, res) =>
  res.json(is<string>()(req.params.id)),
);
app.get(
  '/f/:id',
  cachePage(60, { key: (req: Request) => req.hostname })((req, res) => res.json(is<string>()(req.params.id))),
);
app.get(
  '/g/:id',
  // @ts-expect-error: the route has no such parameter
  cachePage(60)((req, res) => res.json(req.params.other)),
);

app.get('/h/:id', cachePage(60, { key: (req) => req.get('x') }), (req, res) =>
  res.json(is<string>()(req.params.id)),
);
app.get('/i', cachePage({ timeout: (req, res) => (res.locals.isDraft ? 0 : req.path.length) }));
app.get(
  '/j',
  cachepage.etag((req) => req.get('x')),
  condition({ etag: (req) => req.hostname }),
);
app.use('/k', cachepage.cacheMiddleware({ skip: (req) => req.query.preview }));
// @ts-expect-error: no request has this
app.get('/l', cachePage(60, { key: (req) => req.nothing }));
const shared = cachePage(60, { key: (req) => req.headers.host });
connect().use(shared);

const typed = async (req: Request<{ id: string }>, res: Response<{ n: number }>) =>
  void res.json({ n: req.params.id.length });
is<typeof typed>()(cachePage(60)(typed));
const keyed = cachePage(typed, { timeout: 60, key: (req) => req.params.id });
is<typeof typed>()(keyed);
is<typeof typed>()(cachepage.cacheTags('t')(cachepage.etag(() => 1)(typed)));

app.use(
  cachepage.updateCache({ timeout: (req: Request, res: Response) => res.statusCode + req.path.length }),
);
app.use(cachepage.fetchFromCache(), cachepage.conditionalGet());
connect()
  .use(cachepage.cacheMiddleware({ key: (req) => req.headers.host }))
  .use(cachePage(60));
http.createServer(cachePage(60)((req, res) => res.end(is<string | undefined>()(req.url))));
http.createServer(cachepage.withFrontDoor(app));

export class Blog {
  title = 'Blog';

  @cachePage(60)
  @neverCache
  @varyOnHeaders('Accept')
  list(_req: Request, res: Response) {
    res.send(this.title);
  }
}

// @ts-expect-error: a misspelt option
cachePage(60, { keyprefix: 'a' });
// @ts-expect-error: no such mode
cachepage.updateCache({ cookies: 'strip' });
// @ts-expect-error: authorize is required
cachepage.cacheDashboard({});

for (const backend of [new Redis(), new Cluster([]), new Pool()]) cachepage.createCache({ backend });
is<Promise<unknown>>()(cache.get('k'));
is<Promise<number>>()(cache.get<number>('k', { default: 1 }));
is<Promise<Date>>()(cache.getOrSet('k', async () => new Date()));
is<Promise<boolean>>()(cache.lock('k', {}, async () => Math.random() > 1));

// Options that are named through a function's parameters have Node's types.
type SiteOptions = NonNullable<Parameters<typeof import('cachepage').cacheMiddleware>[0]>;
export const plainOptions = (options: SiteOptions): import('cachepage').PageOptions => options;
