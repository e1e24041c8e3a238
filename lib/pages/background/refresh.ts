// Renders a stale page again in the background (RFC 5861 §3), and backs off if the app refuses such requests.
// The request enters at the server that the visitor's came through, or at the Express app itself on a serverless host.
import type { EventEmitter } from 'node:events';
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { processWide, remembered } from '../../common/state';
import { splitCookies, type Cookie } from '../../http/cookies';
import { fieldText, hopByHop, type Fields } from '../../http/fields';
import { serverOf } from '../../internals/hooks';
import { addPseudoHeaders, isHttp2 } from '../../internals/http2';
import { consequencesOf } from '../../observe/reasons';
import { BackOff } from '../model/back-off';
import type { CachePolicy } from '../model/page';
import { isEncrypted, urlOf, type AppRequest } from '../model/request';
import { hasUnkeyedIdentity } from '../model/visitor';
import { mayHave, selectorsOf, type PageRequest, type Way } from '../render/page-request';
import type { ServedPage } from '../response/request-state';
import { isFailure, isWithdrawal } from '../rules/access';
import { variantOf } from '../store/variants';
import { connectionOf, sendInternalRequest, type InternalRequest } from './internal-request';

type Audience = Pick<CachePolicy, 'isPersonal' | 'vary' | 'sharedByInputs'>;
type ExpressApp = RequestListener & { parent?: ExpressApp };

// Properties that Node and serverless-http add. A background request has no platform event, so it lacks them.
const OF_THE_HOST = /^(_.*|apiGateway|requestContext|ip|body|headers)$/;
// Properties that identify the visitor. A background request may be anonymous, and then rightly lacks them.
const OF_THE_VISITOR = /^(user|auth|authInfo|session.*|cookies|signedCookies|secret)$/;

/**
 * Without a server, a background request takes another way than the visitor's if the app is wrapped in something
 * unknown to Express, and the page might then differ. So each look-up notes what middleware has put on the request.
 */
export function wayOf(req: AppRequest, layer: number): Way | undefined {
  if (serverOf(req)) return undefined;
  const { baseUrl } = req;
  const properties = Object.keys(req).filter((name) => !OF_THE_HOST.test(name) && !OF_THE_VISITOR.test(name));
  return (other, at) =>
    at === layer && other.baseUrl === baseUrl && properties.every((name) => name in other);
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
function entryPointOf({ req, way }: PageRequest): RequestListener | undefined {
  const server = serverOf(req);
  if (server) return (request, response) => emitRequest(server, request, response);
  let { app } = req as { app?: ExpressApp };
  while (app?.parent) app = app.parent;
  return way && typeof app === 'function' ? app : undefined;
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
function refreshRequest(
  request: PageRequest,
  { isPersonal, vary, sharedByInputs }: Audience,
): InternalRequest {
  const { req, settings, visitor, key, selection, requestState } = request;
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
  const enter = entryPointOf(request);
  const { layers } = requestState;
  const isSame = selection?.matcher(vary);
  return {
    app: (copy, response) => {
      if (isHttp2(req)) addPseudoHeaders(copy, req);
      return enter?.(copy, response);
    },
    url: (readsDropped ? undefined : settings.filterUrl?.(urlOf(req))) ?? urlOf(req),
    headers,
    // Copied because forwarded headers are trusted by the proxy's address, and an app may treat ports differently.
    connection: connectionOf(req.socket),
    timeout: TIMEOUT,
    unattended: true,
    isSameWay: request.way,
    isAstray: (other) => {
      if (!isSame || !other.selection || other.requestState.layers !== layers) return false;
      return other.key.id !== key.id || !isSame(other.selection);
    },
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
export function canRefresh(request: PageRequest, route: string): boolean {
  const { key, visitor } = request;
  const { refused } = pausesOf(key.core);
  if (!entryPointOf(request) || refused.isPaused(key.id)) return false;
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

/**
 * Returns a function that refreshes the page and resolves to whether it was stored, or `undefined` if a
 * refresh has just failed. Call this while the visitor's socket is still open.
 */
export function prepareRefresh(
  request: PageRequest,
  route: string,
  policy: Audience,
): (() => Promise<boolean>) | undefined {
  const { req, visitor, key } = request;
  const { refused, failed } = pausesOf(key.core);
  if (failed.isPaused(key.id)) return undefined;
  const internal = refreshRequest(request, policy);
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
