// Middleware that serves the cache's dashboard.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Cache } from '../../lib/cache/values/api';
import { checkOptions } from '../../lib/common/checks';
import { invalid } from '../../lib/common/errors';
import type { Middleware } from '../../lib/http/types/handler';
import { addNeverCacheHeaders } from '../../lib/http/response-headers';
import { RequestState } from '../../lib/pages/response/request-state';
import { expireFromForm } from './expire-form';
import { PAGE, STYLE } from './page';
import { shareFigures } from './processes';
import { report } from './report';
import { SCRIPT } from './script';

/** Who may use the dashboard, and what it acts on. */
export interface DashboardOptions<Req = IncomingMessage> {
  /** Whether this request may see the dashboard and expire pages. Anything falsy gets a 403. */
  authorize: (req: Req) => unknown;
  /**
   * An alias or a `Cache`, in which the form expires and the processes share their figures. By default the form
   * expires in every configured cache, and the figures go to the first one that is shared.
   */
  cache?: string | Cache;
}

const POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
  "base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

function send(res: ServerResponse, status: number, body: string, type = 'text/plain'): void {
  res.statusCode = status;
  res.setHeader('Content-Type', `${type}; charset=utf-8`);
  res.setHeader('Content-Security-Policy', POLICY);
  res.setHeader('X-Content-Type-Options', 'nosniff');
  addNeverCacheHeaders(res);
  res.end(body);
}

/** A page that shows what the cache is doing: `app.use('/cache', cacheDashboard({ authorize }))`. */
export function cacheDashboard<Req extends IncomingMessage = IncomingMessage>(
  options: DashboardOptions<Req>,
): Middleware<Req> {
  checkOptions(options, ['authorize', 'cache'], 'cacheDashboard');
  const { authorize, cache } = (options as typeof options | undefined) ?? {};
  if (typeof authorize !== 'function') {
    throw invalid('cacheDashboard: authorize', 'a function that says who may use it', authorize);
  }
  const readOthers = shareFigures(cache);

  const serve = async (req: Req, res: ServerResponse, query: string | undefined): Promise<void> => {
    if (!(await authorize(req))) return send(res, 403, 'You may not use this dashboard.');
    if (req.method === 'POST') return send(res, ...(await expireFromForm(req, cache)));
    if (req.method !== 'GET' && req.method !== 'HEAD') {
      res.setHeader('Allow', 'GET, HEAD, POST');
      return send(res, 405, 'Use GET or POST.');
    }
    // The query string selects the part, so that links work at any mount path, with or without a trailing slash.
    const part = new URLSearchParams(query).get('part');
    if (!part) send(res, 200, PAGE, 'text/html');
    else if (part === 'style') send(res, 200, STYLE, 'text/css');
    else if (part === 'script') send(res, 200, SCRIPT, 'text/javascript');
    else if (part === 'stats') send(res, 200, await report(readOthers), 'application/json');
    else send(res, 404, 'The dashboard has no such part.');
  };

  return function cacheDashboard(req, res, next) {
    const [path, query] = (req.url ?? '/').split('?', 2);
    if (path !== '/') return next();
    // The dashboard's own polling is not counted, as it would distort the figures.
    RequestState.find(res)?.withdraw();
    serve(req, res, query).catch(next);
  };
}
