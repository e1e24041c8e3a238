// Detects changes that middleware ahead of the look-up has made to the path, the query or the status. The router
// and `res.send` read these for every request, so they count only where they differ.
import type { ServerResponse } from 'node:http';
import { unescape } from 'node:querystring';
import { pathOf } from '../../http/url';
import { urlOf, type AppRequest } from '../model/request';

function rewrittenPath(req: AppRequest): string | undefined {
  const { url = '/', baseUrl } = req as AppRequest & { baseUrl?: string };
  if (!baseUrl && url === urlOf(req)) return undefined;
  const [path, asked] = [(baseUrl ?? '') + pathOf(url), pathOf(urlOf(req))];
  // Connect strips a mount path without a trace.
  const isSame =
    baseUrl === undefined ? path === '/' || asked.endsWith(path) : path === asked || path === `${asked}/`;
  return isSame ? undefined : path;
}

/** The entries of `req.query` that the URL does not have. Only Express 4 keeps such a change. */
function addedParameters(req: AppRequest): [string, unknown][] | undefined {
  const query: unknown = Object.getOwnPropertyDescriptor(req, 'query')?.value;
  const entries = typeof query === 'object' && query !== null ? Object.entries(query) : [];
  if (entries.length === 0) return undefined;
  const sent = unescape(
    urlOf(req)
      .slice(pathOf(urlOf(req)).length)
      .replaceAll('+', ' '),
  );
  const added = entries.filter(
    ([name, value]) => !sent.includes(typeof value === 'string' && value !== '' ? `${name}=${value}` : name),
  );
  return added.length > 0 ? added : undefined;
}

export function rewriteOf(req: AppRequest, res: ServerResponse): unknown[] | undefined {
  const [path, parameters] = [rewrittenPath(req), addedParameters(req)];
  return (path ?? parameters) !== undefined || res.statusCode !== 200
    ? [path, parameters, res.statusCode]
    : undefined;
}
