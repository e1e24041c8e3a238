// Works out what identifies the sender of a request, and tells two known visitors from one who has come back.
import type { ServerResponse } from 'node:http';
import { digest, quickHash, uniqueId } from '../../common/bytes';
import { invalid, show } from '../../common/errors';
import { latest } from '../../common/state';
import { cookieLines, cookieSetBy, isSurelyNamed, NO_NAME, splitCookies } from '../../http/cookies';
import { warnOnce } from '../../observe/events';
import type { Reason } from '../../observe/reasons';
import type { AppRequest } from './request';
import type { CookieRules, PageSettings } from './settings';

/** Who is asking, as far as the cache can see. */
export interface Visitor {
  /** The request headers that identify someone; `cookie` is one if an identifying cookie was sent. */
  credentials: readonly string[];
  /** The credentials that are not part of the cache key. */
  uncovered: readonly string[];
  /** The cookies that join the key. */
  cookies: string;
  /** Tells one `req.user` or `req.auth` from another. Empty if there is none. */
  principal: string;
  /** The result of the `user` option. */
  id: string | undefined;
}

export const ANONYMOUS: Visitor = {
  credentials: [],
  uncovered: [],
  cookies: '',
  principal: '',
  id: undefined,
};

const credentialsIn = ({ headers }: AppRequest, { credentialHeaders }: PageSettings): string[] =>
  credentialHeaders.filter((name) => headers[name] !== undefined);

function readCookies(
  req: AppRequest,
  rules: CookieRules,
): { keyed: string; identifies: boolean } | undefined {
  if (!req.headers.cookie || rules.mode === 'ignore') return undefined;
  const keyed = [];
  let identifies = false;
  for (const cookie of splitCookies(req.headers.cookie)) {
    const role = rules.roleOf(cookie.name);
    identifies ||= role === 'identifying';
    if (role === 'keyed' || (role === 'identifying' && rules.mode === 'vary')) keyed.push(cookie);
  }
  if (keyed.length === 0) return { keyed: '', identifies };
  // The sort is stable: of two cookies with one name, an app reads the first.
  keyed.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return { keyed: keyed.map(({ pair }) => pair).join('; '), identifies };
}

const isSomeone = (value: unknown): boolean => value !== undefined && value !== null && value !== false;

export const hasPrincipal = (req: AppRequest): boolean => isSomeone(req.user) || isSomeone(req.auth);

function principalOf(req: AppRequest): string {
  if (!hasPrincipal(req)) return '';
  const known = [req.user, req.auth].map((who) => {
    const { id, _id, sub } = Object(who) as Record<string, unknown>;
    return id ?? _id ?? sub ?? who;
  });
  try {
    return JSON.stringify(known, (_, value: unknown) => (typeof value === 'bigint' ? `${value}n` : value));
  } catch {
    // A circular object cannot be compared, so it matches no other user.
    return uniqueId();
  }
}

/** The form in which a page remembers whom it was rendered for. */
export const principalDigest = ({ principal }: Visitor): string => principal && digest(principal);

export function userIdOf(req: AppRequest, { user, caller }: PageSettings): string | undefined {
  const id = user?.(req);
  if (!isSomeone(id) || id === '') return undefined;
  // An object such as an ObjectId will do, if it has a text of its own.
  const text = (id as { toString?(): string }).toString?.();
  if (text === undefined || text.includes('[object ') || id === true || Number.isNaN(id)) {
    throw invalid(`${caller}: user()`, 'a string, a number or undefined', id);
  }
  return text;
}

export function identify(req: AppRequest, settings: PageSettings): Visitor {
  const rules = settings.cookies;
  const keys = credentialsIn(req, settings);
  const jar = readCookies(req, rules);
  const principal = principalOf(req);
  const id = userIdOf(req, settings);
  if (keys.length === 0 && !jar && principal === '' && id === undefined) return ANONYMOUS;

  const credentials = jar?.identifies ? [...keys, 'cookie'] : keys;
  const uncovered = id !== undefined ? [] : rules.mode === 'vary' ? keys : credentials;
  return { credentials, uncovered, cookies: jar?.keyed ?? '', principal, id };
}

/** Whether the request has a user or a credential. Unlike `identify`, it calls no function of the app's. */
export const isKnown = (req: AppRequest, settings: PageSettings): boolean =>
  hasPrincipal(req) ||
  credentialsIn(req, settings).length > 0 ||
  !!readCookies(req, settings.cookies)?.identifies;

/** Whether the visitor is identified by something that is not part of the cache key. */
export const hasUnkeyedIdentity = ({ uncovered, principal, id }: Visitor): boolean =>
  id === undefined && (uncovered.length > 0 || principal !== '');

export function reasonForCredential(header: string): Reason {
  if (header === 'cookie') return 'cookie';
  return header.endsWith('authorization') ? 'authorization' : 'credential-header';
}

/** What identifies the visitor, if anything does. */
export function identifiedBy({ credentials: [header], principal, id }: Visitor): Reason | undefined {
  if (header !== undefined) return reasonForCredential(header);
  return principal !== '' || id !== undefined ? 'user' : undefined;
}

/** The cookies, headers or properties that identified the visitor, named like inputs, as in `cookie:sid`. */
export function identityCauses(req: AppRequest, settings: PageSettings, reason: Reason): string[] {
  if (reason === 'user') return isSomeone(req.user) ? ['req:user'] : isSomeone(req.auth) ? ['req:auth'] : [];
  if (reason !== 'cookie') {
    const sent = credentialsIn(req, settings).filter((name) => reasonForCredential(name) === reason);
    return sent.map((name) => `header:${name}`);
  }
  const cookies = splitCookies(req.headers.cookie ?? '').filter(
    ({ name }) => settings.cookies.roleOf(name) === 'identifying',
  );
  return [...new Set(cookies.map((cookie) => `cookie:${isSurelyNamed(cookie) ? cookie.name : NO_NAME}`))];
}

// The default names of express-session, express-openid-connect, Auth.js, PHP and Java servers.
const USUAL_NAME =
  /(?:^|;)\s*(connect\.sid|appSession|(?:__Secure-)?(?:next-auth|authjs)\.session-token|PHPSESSID|JSESSIONID)=/;
const SHORTEST_ID = 8;

interface WithSession {
  /** From express-session. */
  sessionID?: unknown;
  /** From cookie-session. */
  sessionOptions?: { name?: string };
}

function sessionCookie({ sessionID: id, sessionOptions }: WithSession, header: string): string | undefined {
  if (typeof id === 'string' && id.length >= SHORTEST_ID && header.includes(id))
    return splitCookies(header).find(({ name, pair }) => pair.includes(id, name.length))?.name;
  if (!sessionOptions) return USUAL_NAME.exec(header)?.[1];
  return splitCookies(header).find(({ name }) => name === (sessionOptions.name ?? 'session'))?.name;
}

/** To ignore the session's cookie would show one user's page to another. */
export function warnIfSessionIgnored(req: AppRequest, { cookies, autoVary, caller }: PageSettings): void {
  if (autoVary || (cookies.mode !== 'ignore' && cookies.mode !== 'listed')) return;
  const name = req.headers.cookie && sessionCookie(req as WithSession, req.headers.cookie);
  if (!name || (cookies.mode === 'listed' && cookies.roleOf(name) !== 'ignored')) return;
  warnOnce(
    'CacheSessionWarning',
    `${caller}: the cookies option ignores ${show(name)}, which is the session's cookie. A page that shows ` +
      'anything from the session can reach another visitor. Stop ignoring it, and turn autoVary on.',
    'session',
  );
}

const MAX_COOKIES = 50_000;

/** Maps a renewed cookie to the original that it replaced. cookie-session sends a new one for each change. */
const origins = latest<number, number>(MAX_COOKIES);

const originOf = (pair: string): number => origins.get(quickHash(pair)) ?? quickHash(pair);

export function noteRenewedCookies(req: AppRequest, res: ServerResponse): void {
  if (!res.hasHeader('set-cookie') || !req.headers.cookie) return;
  const sent = splitCookies(req.headers.cookie);
  for (const { name, value } of cookieLines((header) => res.getHeader(header)).map(cookieSetBy)) {
    const old = sent.find((cookie) => cookie.name === name);
    if (old) origins.set(quickHash(`${name}=${value}`), originOf(old.pair));
  }
}

/** Hashes of what a visitor is known by. A collision only makes two visitors count as one. */
export interface Traits {
  /** The user and the session, either of which is enough. */
  ids: number[];
  credentials: number[];
}

export function traitsOf(req: AppRequest, visitor: Visitor, { cookies }: PageSettings): Traits {
  const { sessionID } = req as { sessionID?: unknown };
  const headers = visitor.credentials
    .filter((name) => name !== 'cookie')
    .map((name) => `${name}: ${String(req.headers[name])}`);
  const identifying = splitCookies(req.headers.cookie ?? '').filter(
    ({ name }) => cookies.roleOf(name) === 'identifying',
  );
  return {
    ids: [visitor.principal, sessionID]
      .filter((id) => typeof id === 'string' && id !== '')
      .map((id) => quickHash(id as string)),
    credentials: [...headers.map(quickHash), ...identifying.slice(0, 50).map(({ pair }) => originOf(pair))],
  };
}

/** A visitor who has only gained or lost a cookie is still the same. */
export function mayBeSame(a: Traits, b: Traits): boolean {
  if (a.ids.some((id) => b.ids.includes(id))) return true;
  const [fewer, more] = a.credentials.length < b.credentials.length ? [a, b] : [b, a];
  return fewer.credentials.length > 0 && fewer.credentials.every((each) => more.credentials.includes(each));
}
