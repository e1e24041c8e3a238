// Tells two known visitors from one who has come back with changed cookies.
import type { ServerResponse } from 'node:http';
import { latest } from '../../common/collections';
import { quickHash } from '../../common/hash';
import { cookieLines, cookieSetBy, splitCookies } from '../../http/cookies';
import type { AppRequest } from './request';
import type { PageSettings } from './settings';
import type { Visitor } from './visitor';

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
