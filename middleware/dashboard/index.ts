// Middleware that serves the cache's dashboard.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Cache } from '../../lib/cache/values/api';
import { coreResolver } from '../../lib/cache/registry';
import { checkOptions } from '../../lib/common/checks';
import { invalid } from '../../lib/common/errors';
import type { Middleware } from '../../lib/http/handler';
import { addNeverCacheHeaders } from '../../lib/http/response-headers';
import { explain } from '../../lib/observe/reasons';
import { getCacheStats } from '../../lib/observe/stats';
import { RequestState } from '../../lib/pages/response/request-state';
import { expireFromForm, type Answer } from './expire-form';
import { PAGE, STYLE } from './page';
import { SCRIPT } from './script';

/** Who may use the dashboard, and what it acts on. */
export interface DashboardOptions<Req = IncomingMessage> {
  /** Whether this request may see the dashboard and expire pages. Anything falsy gets a 403. */
  authorize: (req: Req) => unknown;
  /** Where the form expires: an alias or a `Cache`. Default: every configured cache. */
  cache?: string | Cache;
}

const POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
  "base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

function report(): string {
  const stats = getCacheStats();
  const counts = new Map<string, number>();
  for (const [reason, count] of [...Object.entries(stats.bypasses), ...Object.entries(stats.refusals)]) {
    counts.set(reason, (counts.get(reason) ?? 0) + count);
  }
  const reasons = [...counts].map(([reason, count]) => ({ reason, count, ...explain(reason) }));
  return JSON.stringify({ ...stats, pid: process.pid, reasons: reasons.sort((a, b) => b.count - a.count) });
}

// Picked by the query, so that the page's links hold wherever it is mounted, with or without a slash.
const PARTS = new Map<string, [type: string, body: () => string]>([
  ['', ['text/html', () => PAGE]],
  ['style', ['text/css', () => STYLE]],
  ['script', ['text/javascript', () => SCRIPT]],
  ['stats', ['application/json', report]],
]);

function send(res: ServerResponse, status: number, type: string, body: string): void {
  res.statusCode = status;
  res.setHeader('Content-Type', `${type}; charset=utf-8`);
  res.setHeader('Content-Security-Policy', POLICY);
  res.setHeader('X-Content-Type-Options', 'nosniff');
  addNeverCacheHeaders(res);
  res.end(body);
}

const say = (res: ServerResponse, { status, message }: Answer): void =>
  send(res, status, 'text/plain', message);

/** A page that shows what this process's cache is doing: `app.use('/cache', cacheDashboard({ authorize }))`. */
export function cacheDashboard<Req extends IncomingMessage = IncomingMessage>(
  options: DashboardOptions<Req>,
): Middleware<Req> {
  checkOptions(options, ['authorize', 'cache'], 'cacheDashboard');
  const { authorize, cache } = (options as typeof options | undefined) ?? {};
  if (typeof authorize !== 'function') {
    throw invalid('cacheDashboard: authorize', 'a function that says who may use it', authorize);
  }
  if (cache !== undefined) coreResolver(cache, 'cacheDashboard: cache');

  const serve = async (req: Req, res: ServerResponse, query: string | undefined): Promise<void> => {
    if (!(await authorize(req))) return say(res, { status: 403, message: 'You may not use this dashboard.' });
    if (req.method === 'POST') return say(res, await expireFromForm(req, cache));
    if (req.method !== 'GET' && req.method !== 'HEAD') {
      return say(res.setHeader('Allow', 'GET, HEAD, POST'), { status: 405, message: 'Use GET or POST.' });
    }
    const part = PARTS.get(new URLSearchParams(query).get('part') ?? '');
    if (part) send(res, 200, part[0], part[1]());
    else say(res, { status: 404, message: 'The dashboard has no such part.' });
  };

  return function cacheDashboard(req, res, next) {
    const [path, query] = (req.url ?? '/').split('?', 2);
    if (path !== '/') return next();
    // The dashboard's own polling is not counted, as it would distort the figures.
    RequestState.find(res)?.withdraw();
    serve(req, res, query).catch(next);
  };
}
