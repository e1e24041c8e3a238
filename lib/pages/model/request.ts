// Reads what Express, Connect and middleware add to a request.
import type { IncomingMessage } from 'node:http';
import { fieldText } from '../../http/fields';
import { hasDataFrames } from '../../internals/http2';

/** What Express, Connect and common middleware add to a request. None of it has to be there. */
export interface AppRequest extends IncomingMessage {
  originalUrl?: string;
  baseUrl?: string;
  app?: { get?(setting: string): unknown };
  session?: unknown;
  user?: unknown;
  auth?: unknown;
}

/** Whether the app has shown that it reads cookies. An empty `user` counts: a cookie may fill it next time. */
export const readsCookies = (req: AppRequest): boolean =>
  'session' in req || 'cookies' in req || 'signedCookies' in req || 'user' in req || 'auth' in req;

/** The full URL. Express strips the mount path from `req.url`. */
export const urlOf = (req: AppRequest): string => req.originalUrl ?? req.url ?? '/';

export const isEncrypted = (req: IncomingMessage): boolean =>
  (req.socket as { encrypted?: boolean }).encrypted === true;

/** A forwarded header, if Express's `trust proxy` believes the peer. `req.hostname` would drop the port. */
function forwarded(req: AppRequest, name: string): string | undefined {
  const value = fieldText(req.headers[name]);
  if (!value) return undefined;
  const trusts = req.app?.get?.('trust proxy fn') as ((address: unknown, hop: number) => boolean) | undefined;
  return trusts?.(req.socket.remoteAddress, 0) ? value.split(',', 1)[0]?.trim() : undefined;
}

export const schemeOf = (req: AppRequest): string =>
  forwarded(req, 'x-forwarded-proto') ?? (isEncrypted(req) ? 'https' : 'http');

export const hostOf = (req: AppRequest): string =>
  forwarded(req, 'x-forwarded-host') ?? req.headers.host ?? fieldText(req.headers[':authority']) ?? '';

/**
 * The origin in an HTTP/2 request's `:scheme` and `:authority`, if it differs from the connection's scheme or
 * from Host. An app may read either.
 */
export function claimedOrigin(req: AppRequest): string {
  if (req.headers[':method'] === undefined) return '';
  const { host, ':authority': authority = host, ':scheme': scheme } = req.headers;
  const agrees = (host ?? authority) === authority && scheme === (isEncrypted(req) ? 'https' : 'http');
  return agrees ? '' : `${String(scheme)}://${String(authority)}`;
}

export function hasRequestBody(req: IncomingMessage): boolean {
  const { headers } = req;
  if (hasDataFrames(req)) return true;
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) !== 0;
}

/** What Express gives its views. Connect has none. */
export const localsOf = (res: object): Record<string, unknown> | undefined =>
  (res as { locals?: Record<string, unknown> }).locals;
