// Renders a stale page again in the background (RFC 5861 §3), and backs off if the app refuses such requests.
import type { EventEmitter } from 'node:events';
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { processWide } from '../../common/process-wide';
import { splitCookies, type Cookie } from '../../http/cookies';
import { fieldText, hopByHop, type Fields } from '../../http/fields';
import { serverOf } from '../../internals/hooks';
import { addPseudoHeaders, isHttp2 } from '../../internals/http2';
import { consequencesOf } from '../../observe/reasons';
import type { CachePolicy } from '../model/page';
import { BackOff, remembered } from '../model/remembered';
import { isEncrypted, urlOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { hasUnkeyedIdentity, type Visitor } from '../model/visitor';
import { mayHave, selectorsOf, type PageRequest } from '../render/job';
import type { ServedPage } from '../response/request-state';
import { isFailure, isWithdrawal } from '../rules/access';
import { variantOf } from '../store/variants';
import { connectionOf, sendInternalRequest, type InternalRequest } from './internal-request';

type ExpressApp = RequestListener & { parent?: ExpressApp };

/** How a request looked when it came to a look-up. */
interface Arrival {
  layer: number;
  baseUrl: string | undefined;
  /** What middleware had put on the request. */
  properties: string[];
}

// Properties that Node and serverless-http add. A background request has no platform event, so it lacks them.
const OF_THE_HOST = /^(_.*|apiGateway|requestContext|ip|body|headers)$/;
// Properties that identify the visitor. A background request may be anonymous, and then rightly lacks them.
const OF_THE_VISITOR = /^(user|auth|authInfo|session.*|cookies|signedCookies|secret)$/;

/** How each visitor's request reached its last look-up, and how each background request is expected to. */
const arrivals = processWide('arrivals', () => ({
  seen: new WeakMap<IncomingMessage, Arrival>(),
  expected: new WeakMap<IncomingMessage, Arrival>(),
}));

function outermostApp(req: IncomingMessage): ExpressApp | undefined {
  let { app } = req as { app?: ExpressApp };
  while (app?.parent) app = app.parent;
  return typeof app === 'function' ? app : undefined;
}

/**
 * A second listener may count requests by connection, as `stoppable` does, and forgets only the connections that it
 * has been told of. Node's own listener is left out, because it would parse the request again.
 */
function emitRequest(server: EventEmitter, req: IncomingMessage, res: ServerResponse): void {
  const listeners = server.listeners(isEncrypted(req) ? 'secureConnection' : 'connection');
  for (const listener of server.listenerCount('request') > 1 ? listeners : []) {
    try {
      if (listener.name !== 'connectionListener') listener.call(server, req.socket);
    } catch {
      // It needs a real socket, for a certificate perhaps, and the render does not need it.
    }
  }
  server.emit('request', req, res);
}

/** Returns `undefined` if the app cannot be reached, as with Connect or Koa on a serverless host. */
export function entryPointOf(req: IncomingMessage): RequestListener | undefined {
  const server = serverOf(req);
  if (server) return (request, response) => emitRequest(server, request, response);
  const [app, arrival] = [outermostApp(req), arrivals.seen.get(req)];
  if (!app || !arrival) return undefined;
  return (request, response) => {
    arrivals.expected.set(request, arrival);
    return app(request, response);
  };
}

/**
 * Call this at each look-up. Returns `false` if a background request took a different path than the visitor's request.
 * That happens if the app is wrapped in something unknown to Express, and the page might then differ.
 */
export function checkArrival(req: IncomingMessage & { baseUrl?: string }, layer: number): boolean {
  if (serverOf(req)) return true;
  const expected = arrivals.expected.get(req);
  if (expected) {
    const { baseUrl, properties } = expected;
    return layer === expected.layer && req.baseUrl === baseUrl && properties.every((name) => name in req);
  }
  const properties = Object.keys(req).filter((name) => !OF_THE_HOST.test(name) && !OF_THE_VISITOR.test(name));
  arrivals.seen.set(req, { layer, baseUrl: req.baseUrl, properties });
  return true;
}

const TIMEOUT = 60_000;
// These headers concern the visitor's own cached copy or request body, so they are not forwarded.
const OF_THIS_REQUEST = /^(if-.*|range|cache-control|pragma|content-length|expect)$/;
// Headers that identify nobody. Not every `x-forwarded-*` is safe: a login proxy sends `x-forwarded-user`.
const IMPERSONAL =
  /^(host|forwarded|x-forwarded-(for|host|proto|port|prefix|scheme|ssl)|x-real-ip|accept(-language|-encoding|-charset)?)$/;

/** Returns the raw headers, because middleware will repeat its changes. A serverless adapter has only parsed ones. */
function sentHeaders({ rawHeaders, headers }: IncomingMessage): (readonly [string, string])[] {
  const flat =
    rawHeaders.length > 0
      ? rawHeaders
      : Object.entries(headers).flatMap(([name, value]) => [name, fieldText(value) ?? '']);
  const pairs = flat.flatMap((name, at) =>
    at % 2 ? [] : [[name.toLowerCase(), flat[at + 1] ?? ''] as const],
  );
  // The background request is HTTP/1, which has no pseudo-headers, and needs a Host.
  const authority = headers.host === undefined ? fieldText(headers[':authority']) : undefined;
  const fields = pairs.filter(([name]) => !name.startsWith(':'));
  return authority === undefined ? fields : [['host', authority], ...fields];
}

/**
 * Copies a visitor's request to refresh a page. It keeps only the credentials that select this copy of the
 * page, so it keeps none for a shared page.
 */
export function refreshRequest(
  req: AppRequest,
  settings: PageSettings,
  visitor: Visitor,
  { isPersonal, vary, sharedByInputs }: Pick<CachePolicy, 'isPersonal' | 'vary' | 'sharedByInputs'>,
): InternalRequest {
  const connectionOnly = hopByHop(req.headers);
  const keeps = (name: string): boolean => {
    if (name === 'cookie' || settings.credentialHeaders.includes(name))
      return !sharedByInputs && (isPersonal || vary.includes(name));
    // An identified visitor's other headers may hold a credential that the cache does not know of.
    const isNeeded =
      IMPERSONAL.test(name) || [name, `header:${name}`, 'header:*'].some((each) => vary.includes(each));
    if (sharedByInputs && hasUnkeyedIdentity(visitor) && !isNeeded) return false;
    return name === 'host' || (!connectionOnly.has(name) && !OF_THIS_REQUEST.test(name));
  };
  const headers = sentHeaders(req).filter(([name]) => keeps(name));
  const wasRead = ({ name }: Cookie): boolean =>
    vary.includes(`cookie:${name}`) && settings.cookies.roleOf(name) === 'ignored';
  const read = splitCookies(req.headers.cookie ?? '')
    .filter(wasRead)
    .map(({ pair }) => pair);
  const cookies = [visitor.cookies, ...read].filter(Boolean).join('; ');
  if (cookies !== '' && !keeps('cookie')) headers.push(['cookie', cookies]);
  const readsDropped = vary.some((name) => name.startsWith('query:'));
  const enter = entryPointOf(req);
  return {
    app: (request, response) => {
      if (isHttp2(req)) addPseudoHeaders(request, req);
      return enter?.(request, response);
    },
    url: (readsDropped ? undefined : settings.filterUrl?.(urlOf(req))) ?? urlOf(req),
    headers,
    // Copied because forwarded headers are trusted by the proxy's address, and an app may treat ports differently.
    connection: connectionOf(req.socket),
    timeout: TIMEOUT,
    unattended: true,
  };
}

const MINUTE = 60_000;

/**
 * For each cache, the background requests that the app has refused, and those that it failed to answer. A refused one
 * may count as a failed login against a visitor.
 */
const pausesOf = processWide('background pauses', () =>
  remembered(() => ({ refused: new BackOff(MINUTE, 24 * 60 * MINUTE), failed: new BackOff(1000, MINUTE) })),
);

/** An app that refuses a request for lack of a credential is likely to do so on the whole route. */
const routeName = (route: string): string => `route ${route}`;

/** Whether background requests can be made for this page. If not, a stale one is rendered for the visitor who finds it. */
export function canRefresh({ req, key, visitor }: PageRequest, route: string): boolean {
  const { refused } = pausesOf(key.core);
  if (entryPointOf(req) === undefined || refused.isPaused(key.id)) return false;
  return !hasUnkeyedIdentity(visitor) || !refused.isPaused(routeName(route));
}

/** Whether the background request has stored a page that this visitor would find. */
function isTheirs(request: PageRequest, headers: Fields, { key, page, request: other }: ServedPage): boolean {
  if (key.id !== request.key.id) return false;
  if (!request.selection) return true;
  const names = page.policy.vary;
  return (
    mayHave(request, page) && variantOf(names, other) === variantOf(names, selectorsOf(request, headers))
  );
}

/** By background request, a test for a look-up at which it differs from the visitor's request. */
const strayTests = processWide('stray tests', () => new WeakMap<object, (request: PageRequest) => boolean>());

/**
 * Whether this is a background request that lacks something of the visitor's, such as the header that names a tenant.
 * It would render another page, and the handler may never have been run that way.
 */
export const isAstray = (request: PageRequest): boolean => strayTests.get(request.req)?.(request) ?? false;

function keptOnCourse(
  internal: InternalRequest,
  request: PageRequest,
  vary: readonly string[],
): InternalRequest {
  const { selection, key } = request;
  const { layers } = request.requestState;
  if (!selection) return internal;
  const isSame = selection.matcher(vary);
  const test = (other: PageRequest): boolean =>
    other.requestState.layers === layers &&
    (other.key.id !== key.id || !other.selection || !isSame(other.selection));
  return { ...internal, app: (req, res) => (strayTests.set(req, test), internal.app(req, res)) };
}

/**
 * Returns a function that refreshes the page and resolves to whether it was stored, or `undefined` if a
 * refresh has just failed. Call this while the visitor's socket is still open.
 */
export function prepareRefresh(
  request: PageRequest,
  route: string,
  policy: Parameters<typeof refreshRequest>[3],
): (() => Promise<boolean>) | undefined {
  const { req, settings, visitor, key } = request;
  const { refused, failed } = pausesOf(key.core);
  if (failed.isPaused(key.id)) return undefined;
  const internal = keptOnCourse(refreshRequest(req, settings, visitor, policy), request, policy.vary);
  const headers = { ...req.headers };
  return async () => {
    const { outcome, status = 500 } = await sendInternalRequest(internal);
    const stored = typeof outcome === 'object' && isTheirs(request, headers, outcome);
    if (stored) {
      for (const name of [key.id, routeName(route)]) refused.reset(name);
      failed.reset(key.id);
    } else if (isFailure(status) || outcome === 'timeout' || outcome === 'discarded') {
      failed.pause(key.id);
    } else if (
      !consequencesOf(outcome).isPassing &&
      !(isWithdrawal('status', status) && !hasUnkeyedIdentity(visitor))
    ) {
      refused.pause(key.id);
      if (hasUnkeyedIdentity(visitor) && status >= 400 && status !== 404) refused.pause(routeName(route));
    }
    return stored;
  };
}
