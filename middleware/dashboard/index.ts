// Middleware that serves the cache's dashboard, and takes its form for expiring pages.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { expirePage, expirePrefix, expireTags, slipInPath, slipInTag } from '../../lib/cache/expire';
import type { Cache } from '../../lib/cache/values/api';
import { checkOptions, codeOf, invalid, isObject, isStoreFailure, messageOf } from '../../lib/common/errors';
import { addNeverCacheHeaders } from '../../lib/http/response-headers';
import type { Middleware } from '../../lib/http/types';
import { pathOf } from '../../lib/http/url';
import { hostOf } from '../../lib/pages/model/request';
import { RequestState } from '../../lib/pages/response/request-state';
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

const MAX_BODY = 16 * 1024;
const ACTIONS = new Map<unknown, typeof expirePage | typeof expireTags>([
  ['path', expirePage],
  ['prefix', expirePrefix],
  ['tag', expireTags],
]);

/**
 * Another site's form cannot send JSON. Its script can if the app allows CORS, so the browser's headers are checked
 * too.
 */
function isOurOwn(req: IncomingMessage): boolean {
  const { origin, 'sec-fetch-site': site, 'content-type': type = '' } = req.headers;
  if (!/^application\/json\s*(;|$)/i.test(type)) return false;
  if (site !== undefined) return site === 'same-origin';
  return origin === undefined || (URL.canParse(origin) && new URL(origin).host === hostOf(req));
}

async function readJson(req: IncomingMessage & { body?: unknown }): Promise<unknown> {
  // A body parser may have come first.
  let body = req.body;
  if (!req.readableEnded) {
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of req as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size <= MAX_BODY) chunks.push(chunk);
    }
    body = size <= MAX_BODY ? Buffer.concat(chunks) : undefined;
  }
  try {
    return isObject(body) ? body : JSON.parse(String(body));
  } catch {
    return undefined;
  }
}

async function expireFromForm(
  req: IncomingMessage,
  cache: string | Cache | undefined,
): Promise<[status: number, message: string]> {
  if (!isOurOwn(req)) return [403, "Only the dashboard's own page may expire."];
  const form = await readJson(req);
  const { kind, target } = isObject(form) ? form : ({} as Record<string, unknown>);
  const expire = ACTIONS.get(kind);
  if (!expire || typeof target !== 'string' || target === '')
    return [400, 'Send { "kind": "path", "prefix" or "tag", "target": "..." }, in at most 16 KiB.'];
  try {
    await expire(target, { cache });
    const slip = kind === 'tag' ? slipInTag(target) : slipInPath(pathOf(target));
    return [200, `Expired the ${kind as string} ${target}${slip ? `. ${slip}` : ''}`];
  } catch (error) {
    if (codeOf(error) === 'CACHEPAGE_CDN_FAILED')
      return [503, `Expired in the store, but not yet at the CDN. ${messageOf(error)}`];
    return [isStoreFailure(error) ? 503 : 400, `Not expired. ${messageOf(error)}`];
  }
}
