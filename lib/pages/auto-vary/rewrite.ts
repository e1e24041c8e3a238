// Detects changes that middleware ahead of the look-up has made to the path, the query or the status. The router
// and `res.send` read these for every request, so they count only where they differ.
import type { ServerResponse } from 'node:http';
import { parse, unescape } from 'node:querystring';
import { isDeepStrictEqual } from 'node:util';
import { pathOf, queryOf } from '../../http/url';
import { urlOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { isObject } from './names';

/** Whether `query` leaves a parameter of this name out of the key. */
export const isDropped = ({ filterUrl }: PageSettings, parameter: string): boolean =>
  filterUrl?.(`/?${new URLSearchParams([[parameter, '']]).toString()}`) === '/';

function rewrittenPath(req: AppRequest): string | undefined {
  const { url = '/', baseUrl } = req as AppRequest & { baseUrl?: string };
  if (!baseUrl && url === urlOf(req)) return undefined;
  const [path, asked] = [(baseUrl ?? '') + pathOf(url), pathOf(urlOf(req))];
  // Connect strips a mount path without a trace.
  const isSame =
    baseUrl === undefined ? path === '/' || asked.endsWith(path) : path === asked || path === `${asked}/`;
  return isSame ? undefined : path;
}

/** The query in `req.url`, if it is not the one that was sent. Dropped parameters that were sent stay out of it. */
function rewrittenQuery(req: AppRequest, { filterUrl }: PageSettings): string[] | undefined {
  const [sent, now] = [queryOf(urlOf(req)), queryOf(req.url ?? '')];
  if (sent === now) return undefined;
  const [asked, keyed] = [sent.split('&'), queryOf(filterUrl?.(urlOf(req)) ?? urlOf(req)).split('&')];
  const pairs = now.split('&').filter((pair) => keyed.includes(pair) || !asked.includes(pair));
  return pairs.join('&') === keyed.join('&') ? undefined : pairs;
}

/** `req.query`, if it is not what the URL gives. Express 4 keeps a change to it, and middleware may replace it. */
function changedQuery(req: AppRequest, settings: PageSettings): unknown {
  if (!Object.hasOwn(req, 'query')) return undefined;
  const { query } = req as { query?: unknown };
  if (!isObject(query)) return [query];
  const text = queryOf(req.url ?? '');
  if (text === '' && Reflect.ownKeys(query).length === 0) return undefined;
  const parser = (req.app?.get?.('query parser fn') ?? parse) as (text: string) => object;
  const [now, parsed] = [query, parser(text)].map((each) =>
    Object.entries(each).filter(([name]) => !isDropped(settings, name)),
  );
  return isDeepStrictEqual(now, parsed) ? undefined : now;
}

/** The route's parameters that the path does not hold, as when middleware has put the user's id in place of `me`. */
function changedParams(req: AppRequest): unknown {
  const { params } = req as { params?: unknown };
  const entries = isObject(params) ? Object.entries(params) : [];
  if (entries.length === 0) return undefined;
  const path = unescape(pathOf(urlOf(req)));
  const isInPath = (value: unknown): boolean =>
    value === undefined || (typeof value === 'string' && path.includes(value));
  return entries.every(([, value]) => [value].flat().every(isInPath)) ? undefined : entries;
}

export function rewriteOf(
  req: AppRequest,
  res: ServerResponse,
  settings: PageSettings,
): unknown[] | undefined {
  const ofQuery = [rewrittenQuery(req, settings), changedQuery(req, settings)];
  const changes = [rewrittenPath(req), ...ofQuery, changedParams(req)];
  const isAsSent = res.statusCode === 200 && changes.every((each) => each === undefined);
  return isAsSent ? undefined : [...changes, res.statusCode];
}
