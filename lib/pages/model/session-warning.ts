// Warns when the `cookies` option ignores the session's cookie, which would show one user's page to another.
import { show } from '../../common/errors';
import { processWide } from '../../common/process-wide';
import { splitCookies } from '../../http/cookies';
import type { AppRequest } from './request';
import type { PageSettings } from './settings';

const warning = processWide('session warning', () => ({ isGiven: false }));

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

export function warnIfSessionIgnored(req: AppRequest, { cookies, autoVary, caller }: PageSettings): void {
  if (warning.isGiven || autoVary || (cookies.mode !== 'ignore' && cookies.mode !== 'listed')) return;
  const name = req.headers.cookie && sessionCookie(req as WithSession, req.headers.cookie);
  if (!name || (cookies.mode === 'listed' && cookies.roleOf(name) !== 'ignored')) return;
  warning.isGiven = true;
  process.emitWarning(
    `${caller}: the cookies option ignores ${show(name)}, which is the session's cookie. A page that shows ` +
      'anything from the session can reach another visitor. Stop ignoring it, and turn autoVary on.',
    'CacheSessionWarning',
  );
}
