// Who may read what: pure functions from plain data to an answer, with a reason for every no.
import type { RequestWishes } from '../http/freshness';
import type { Reason } from '../observe/reasons';
import type { Page, Terms } from './page';
import { hasRequestBody, urlOf, type AppRequest } from './request';
import type { PageSettings } from './settings';
import { hasPrincipal, principalDigest, reasonForCredential, userIdOf, type Visitor } from './visitor';

/** Why a request leaves the cache out, whoever makes it. */
export function bypassReason(
  req: AppRequest,
  settings: PageSettings,
  wishes: RequestWishes | undefined,
): Reason | undefined {
  if (req.method !== 'GET' && req.method !== 'HEAD') return 'method';
  if (hasRequestBody(req)) return 'request-body';
  if (settings.skip?.(req)) return 'skip';
  if (settings.bypassQueries && /\?./.test(urlOf(req))) return 'query';
  return wishes?.noStore ? 'request-no-store' : undefined;
}

/** Whether the handler would answer with the whole page, as far as the request goes. */
export function asksForWholePage({ method, headers }: AppRequest): boolean {
  return (
    method === 'GET' && (headers.range ?? headers['if-match'] ?? headers['if-unmodified-since']) === undefined
  );
}

/** Why a visitor may neither read nor fill a page with these terms. */
export function sharingRefusal(
  visitor: Visitor,
  isSomeone: boolean,
  { isPublic, vary }: Pick<Terms, 'isPublic' | 'vary'>,
): Reason | undefined {
  if (isPublic || visitor.id !== undefined) return undefined;
  const exposed = visitor.uncovered.find((header) => !vary.includes(header));
  if (exposed !== undefined) return reasonForCredential(exposed);
  // With no credential in sight, nothing in the key tells this user from the next.
  return isSomeone && visitor.credentials.length === 0 ? 'user' : undefined;
}

/** Whether the page may still be kept, now that the handler may have logged someone in or out. */
export function isStillAllowed(
  req: AppRequest,
  settings: PageSettings,
  visitor: Visitor,
  terms: Terms,
): boolean {
  if (hasPrincipal(req) && (settings.anonymousOnly || sharingRefusal(visitor, true, terms))) return false;
  try {
    return userIdOf(req, settings) === visitor.id;
  } catch {
    return false;
  }
}

export function mayRead(visitor: Visitor, { terms, principal }: Page): boolean {
  if (terms.isPublic || terms.isPersonal) return true;
  if (sharingRefusal(visitor, visitor.principal !== '', terms)) return false;
  // The same credentials can stand for another user later, as a session does after a login.
  return principal === principalDigest(visitor);
}

/**
 * - `fresh`: send it.
 * - `accepted`: stale, but the request takes that.
 * - `refreshable`: stale, and to be sent while a new one renders.
 * - `unwanted`: fresh, but not enough for the request.
 */
export type Usability = 'fresh' | 'accepted' | 'refreshable' | 'unwanted' | 'stale';

/** RFC 9111 §4.2 and §5.2.1, and RFC 5861 §3. */
export function usability(terms: Terms, wishes: RequestWishes | undefined, now: number): Usability {
  const left = (terms.freshUntil - now) / 1000;
  const fresh = left > 0 && !terms.mustValidate;
  if (wishes) {
    const { noCache, maxAge = Infinity, minFresh = -Infinity, maxStale } = wishes;
    const tooOld = maxAge === 0 || (now - terms.born) / 1000 > maxAge;
    if (noCache || tooOld || left < minFresh) return fresh ? 'unwanted' : 'stale';
    if (!fresh && maxStale !== undefined)
      return terms.allowsStale && -left <= maxStale ? 'accepted' : 'stale';
    // §5.2.1.1: a request that limits the age does not want a stale page either.
    if (!fresh && maxAge !== Infinity) return 'stale';
  }
  if (fresh) return 'fresh';
  return now < terms.refreshUntil ? 'refreshable' : 'stale';
}
