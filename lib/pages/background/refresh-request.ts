// Builds the request that renders a page again in the background.
import { serverOf } from '../../internals/hooks';
import { hopByHop } from '../../http/fields';
import { connectionOf, type InternalRequest } from './internal-request';
import type { CachePolicy } from '../model/page';
import { urlOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { Visitor } from '../model/visitor';

const TIMEOUT = 60_000;
// These are about the visitor's own copy of the page.
const OF_THIS_REQUEST = /^(if-.*|range|cache-control|pragma|content-length|expect)$/;

/**
 * A visitor's request as it is made again to refresh a page. It keeps only the credentials that pick this
 * copy of the page, so none for a shared one.
 */
export function refreshRequest(
  req: AppRequest,
  settings: PageSettings,
  visitor: Visitor,
  { isPersonal, vary }: CachePolicy,
): InternalRequest {
  const connectionOnly = hopByHop(req.headers);
  const keeps = (name: string): boolean => {
    if (name === 'cookie' || settings.credentialHeaders.includes(name))
      return isPersonal || vary.includes(name);
    return name === 'host' || (!connectionOnly.has(name) && !OF_THIS_REQUEST.test(name));
  };
  // The raw headers are used, because middleware will make its changes again.
  const headers = Object.entries(req.headersDistinct)
    .filter(([name]) => keeps(name))
    .flatMap(([name, values = []]) => values.map((value) => [name, value] as const));
  if (visitor.cookies !== '' && !keeps('cookie')) headers.push(['cookie', visitor.cookies]);
  const server = serverOf(req);
  return {
    app: (request, response) => void server?.emit('request', request, response),
    url: settings.filterUrl?.(urlOf(req)) ?? urlOf(req),
    headers,
    // Forwarded headers count only from the proxy that sent them, and an app may tell its ports apart.
    connection: connectionOf(req.socket),
    timeout: TIMEOUT,
    unattended: true,
  };
}
