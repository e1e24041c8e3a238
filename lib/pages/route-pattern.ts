import type { IncomingMessage } from 'node:http';
import { unescape } from 'node:querystring';

interface Route {
  path: unknown;
}

interface Match {
  path?: string;
  params?: Record<string, unknown>;
}

interface Layer extends Match {
  route?: Route;
  handle?: { stack?: Layer[] };
  match(path: string): boolean | Match;
}

interface RoutedRequest {
  route?: Route;
  baseUrl?: string;
  app?: { _router?: { stack: Layer[] }; router?: { stack: Layer[] }; path(): string };
}

const NO_ROUTE = '(no route)';
const MAX_MOUNTS = 50;

const mounts = new WeakMap<Route, Map<string, string>>();

/** The path that a layer has matched, with each parameter's name in place of its value. */
function masked({ path = '', params = {} }: Match): string {
  const values = Object.entries(params).flatMap(([name, value]) =>
    [value]
      .flat()
      .flatMap((text) => (typeof text === 'string' ? text.split('/').map((part) => ({ name, part })) : [])),
  );
  const segments = path.split('/').map((segment) => {
    const index = values.findIndex(({ part }) => part !== '' && unescape(segment).includes(part));
    return index === -1 ? segment.toLowerCase() : `:${values.splice(index, 1)[0]?.name}`;
  });
  return segments.join('/').replace(/\/$/, '');
}

/** Express keeps no pattern for a mounted router, and `baseUrl` holds the visitor's values. */
function mountPattern(stack: Layer[], route: Route, base: string): string | undefined {
  if (base === '' && stack.some((layer) => layer.route === route)) return '';
  for (const layer of stack) {
    if (!layer.handle?.stack) continue;
    // Older routers write the match into the layer, so a stand-in does the matching.
    const probe = Object.create(layer) as Layer;
    const result = probe.match(base || '/');
    if (!result) continue;
    const match = result === true ? probe : result;
    const rest = mountPattern(layer.handle.stack, route, base.slice(match.path?.length));
    if (rest !== undefined) return masked(match) + rest;
  }
  return undefined;
}

function mountOf({ app }: RoutedRequest, route: Route, base: string): string {
  try {
    const appPath = app?.path().replace(/\/$/, '') ?? '';
    const inApp = ['', ...base.split('/').slice(appPath.split('/').length)].join('/');
    const pattern = mountPattern((app?._router ?? app?.router)?.stack ?? [], route, inApp);
    return appPath + (pattern ?? '/*');
  } catch {
    // A router that is not built as Express's are.
    return '/*';
  }
}

/** The pattern of the route that is answering, such as `/posts/:id`. Never the URL itself. */
export function routePattern(req: IncomingMessage): string {
  const { route, baseUrl } = req as RoutedRequest;
  if (!route) return NO_ROUTE;
  const path = String(route.path);
  if (!baseUrl) return path;
  const known = mounts.get(route) ?? new Map<string, string>();
  let pattern = known.get(baseUrl);
  if (pattern === undefined) {
    pattern = mountOf(req as RoutedRequest, route, baseUrl) + (path === '/' ? '' : path);
    if (known.size >= MAX_MOUNTS) known.clear();
    mounts.set(route, known.set(baseUrl, pattern));
  }
  return pattern;
}
