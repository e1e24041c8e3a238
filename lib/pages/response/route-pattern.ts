// Names the route that answers a request, for counters and events.
import type { IncomingMessage } from 'node:http';
import { unescape } from 'node:querystring';
import { getOrInsert, latest, remembered } from '../../common/state';

interface Route {
  path: unknown;
}

interface Match {
  path?: string;
  params?: Record<string, unknown>;
  /** What the app passed to `use`. Only recent versions of Express 5 give it. */
  pattern?: string | RegExp;
}

interface Layer extends Match {
  route?: Route;
  /** Express 4 compiles every path to this. */
  regexp?: RegExp;
  matchers?: { name: string }[];
  handle?: { stack?: Layer[] };
  match(path: string): boolean | Match;
}

interface RoutedRequest {
  route?: Route;
  baseUrl?: string;
  app?: { _router?: { stack: Layer[] }; router?: { stack: Layer[] }; path(): string };
}

export const NO_ROUTE = '(no route)';
const MAX_MOUNTS = 50;
const MAX_MOUNT_SEGMENTS = 16;

/** For each route, its patterns by `baseUrl`. */
const patternsOf = remembered(() => latest<string, string>(MAX_MOUNTS));

/** The whole segments that a regular expression spells out, such as `posts` in `^\/posts\/\d+`. */
function literalsOf({ source }: RegExp): string[] {
  const found = source.matchAll(/\\\/((?:[\w~%@-]|\\[.-])+)(?=\\\/|\(\?[:=]\\\/|\$|$)/g);
  return [...found].map(([, text = '']) => text.replaceAll('\\', '').toLowerCase());
}

/** The path that a layer has matched, with each segment that the visitor chose replaced by `:name` or `*`. */
function masked({ regexp, matchers }: Layer, { path = '', params = {} }: Match): string {
  if (matchers?.some(({ name }) => name === 'regexpMatcher')) return '/*';
  const literals = regexp && literalsOf(regexp);
  const values = Object.entries(params).flatMap(([name, value]) =>
    [value].flat().flatMap((text) => (typeof text === 'string' ? [{ name, text }] : [])),
  );
  const mask = (segment: string): string => {
    const literal = literals?.indexOf(segment.toLowerCase()) ?? -1;
    if (literal !== -1) return literals?.splice(literal, 1)[0] ?? '';
    const given = unescape(segment);
    const exact = values.findIndex(({ text }) => text === given);
    const value =
      exact === -1
        ? values.find(({ text }) => text.split('/').some((part) => part !== '' && given.includes(part)))
        : values[exact];
    // If two parameters have the same value, the next match takes the other one's name.
    if (exact !== -1) values.push(...values.splice(exact, 1));
    if (value) return `:${value.name}`;
    return literals ? '*' : segment.toLowerCase();
  };
  const segments = path.split('/').filter(Boolean).map(mask);
  // A wildcard gives one label, however many segments it has matched.
  const repeats = (segment: string, index: number): boolean =>
    /^[:*]/.test(segment) && segment === segments[index - 1];
  return segments.map((segment, index) => (repeats(segment, index) ? '' : `/${segment}`)).join('');
}

function patternOf(layer: Layer, match: Match): string {
  const { pattern } = match;
  if (pattern === undefined) return masked(layer, match);
  return typeof pattern === 'string' ? pattern.replace(/\/+$/, '') : String(pattern);
}

/** Express does not say which mounts a request came through, and `baseUrl` holds the visitor's values. */
function mountPattern(stack: Layer[], route: Route, base: string): string | undefined {
  if (base === '' && stack.some((layer) => layer.route === route)) return '';
  for (const layer of stack) {
    if (!layer.handle?.stack) continue;
    // Older routers write the match into the layer, so match on a throwaway object that inherits from it.
    const probe = Object.create(layer) as Layer;
    const result = probe.match(base || '/');
    if (!result) continue;
    const match = result === true ? probe : result;
    const rest = mountPattern(layer.handle.stack, route, base.slice(match.path?.length));
    if (rest !== undefined) return patternOf(layer, match) + rest;
  }
  return undefined;
}

/** What may be left of `base` after the app's own mount. A wildcard or a regex takes any number of segments. */
function basesInApp(base: string, appPath: string): string[] {
  if (appPath === '') return [base];
  const segments = base.split('/').slice(1);
  const from = (start: number): string => ['', ...segments.slice(start)].join('/');
  const length = Math.min(segments.length, MAX_MOUNT_SEGMENTS) + 1;
  const tails = Array.from({ length }, (_, count) => from(segments.length - count));
  return [from(appPath.split('/').length - 1), ...tails];
}

function mountOf({ app }: RoutedRequest, route: Route, base: string): string {
  try {
    const appPath = app?.path().replace(/\/$/, '') ?? '';
    const stack = (app?._router ?? app?.router)?.stack ?? [];
    for (const inApp of basesInApp(base, appPath)) {
      const pattern = mountPattern(stack, route, inApp);
      if (pattern !== undefined) return appPath + pattern;
    }
    return `${appPath}/*`;
  } catch {
    // The router does not have the structure of Express's.
    return '/*';
  }
}

/** The pattern of the route that is answering, such as `/posts/:id`. Never the URL itself. */
export function routePattern(req: IncomingMessage): string {
  const { route, baseUrl } = req as RoutedRequest;
  if (!route) return NO_ROUTE;
  const path = String(route.path);
  if (!baseUrl) return path;
  const find = (): string => mountOf(req as RoutedRequest, route, baseUrl) + (path === '/' ? '' : path);
  return getOrInsert<string, string>(patternsOf(route), baseUrl, find);
}
