// Pure functions that decide who may read which page, and give a reason for each refusal.
import { deltaSeconds, type Directives } from '../../http/cache-control';
import { consequencesOf, type Reason } from '../../observe/reasons';
import type { CachePolicy, Page } from '../model/page';
import { hasRequestBody, urlOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import { hasPrincipal, principalDigest, reasonForCredential, userIdOf, type Visitor } from '../model/visitor';

/** Why a request bypasses the cache, regardless of who sends it. */
export function bypassReason(
  req: AppRequest,
  settings: PageSettings,
  asked: Directives | undefined,
): Reason | undefined {
  if (req.method !== 'GET' && req.method !== 'HEAD') return 'method';
  if (hasRequestBody(req)) return 'request-body';
  if (settings.skip?.(req)) return 'skip';
  if (settings.options.query === 'bypass' && /\?./.test(urlOf(req))) return 'query';
  return asked?.has('no-store') ? 'request-no-store' : undefined;
}

/** Whether the handler would answer with the whole page, as far as the request goes. */
export function asksForWholePage({ method, headers }: AppRequest): boolean {
  return (
    method === 'GET' && (headers.range ?? headers['if-match'] ?? headers['if-unmodified-since']) === undefined
  );
}

export type Sharing = Pick<CachePolicy, 'isPublic' | 'allowsAuthorization' | 'vary'>;

const isAuthorization = (header: string): boolean => reasonForCredential(header) === 'authorization';

/** Whether the visitor is known by an Authorization header alone, and the page is shared among such visitors. */
export function isSharedByAuthorization({ credentials }: Visitor, policy: Sharing): boolean {
  return Boolean(policy.allowsAuthorization) && credentials.length > 0 && credentials.every(isAuthorization);
}

/** Why a visitor may neither read nor store a page with this cache policy. */
export function sharingRefusal(visitor: Visitor, isSomeone: boolean, policy: Sharing): Reason | undefined {
  if (policy.isPublic || visitor.id !== undefined) return undefined;
  const isAllowed = (header: string): boolean =>
    Boolean(policy.allowsAuthorization) && isAuthorization(header);
  const exposed = visitor.uncovered.find((header) => !policy.vary.includes(header) && !isAllowed(header));
  if (exposed !== undefined) return reasonForCredential(exposed);
  // Without a visible credential, nothing in the key tells this user from another.
  return isSomeone && visitor.credentials.length === 0 ? 'user' : undefined;
}

/** Whether the page may still be kept, now that the handler may have logged someone in or out. */
export function isStillAllowed(
  req: AppRequest,
  settings: PageSettings,
  visitor: Visitor,
  policy: CachePolicy,
): boolean {
  if (hasPrincipal(req) && (settings.anonymousOnly || sharingRefusal(visitor, true, policy))) return false;
  try {
    return userIdOf(req, settings) === visitor.id;
  } catch {
    return false;
  }
}

export function mayRead(visitor: Visitor, { policy, principal }: Page): boolean {
  if (policy.isPublic || policy.isPersonal) return true;
  if (sharingRefusal(visitor, visitor.principal !== '', policy)) return false;
  if (principal === '' && isSharedByAuthorization(visitor, policy)) return true;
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
export function usability(policy: CachePolicy, asked: Directives | undefined, now: number): Usability {
  const left = (policy.freshUntil - now) / 1000;
  const fresh = left > 0 && !policy.mustValidate;
  if (asked) {
    const maxAge = deltaSeconds(asked.get('max-age')) ?? Infinity;
    const minFresh = deltaSeconds(asked.get('min-fresh')) ?? -Infinity;
    const maxStale = asked.get('max-stale') === true ? Infinity : deltaSeconds(asked.get('max-stale'));
    const tooOld = maxAge === 0 || (now - policy.born) / 1000 > maxAge;
    if (asked.has('no-cache') || tooOld || left < minFresh) return fresh ? 'unwanted' : 'stale';
    if (!fresh && maxStale !== undefined)
      return policy.allowsStale && -left <= maxStale ? 'accepted' : 'stale';
    // §5.2.1.1: a request that limits the age does not want a stale page either.
    if (!fresh && maxAge !== Infinity) return 'stale';
  }
  if (fresh) return 'fresh';
  return now < policy.refreshUntil ? 'refreshable' : 'stale';
}

/** Whether a status reports a temporary failure of the app, which says nothing about the page itself. */
export const isFailure = (status: number): boolean => status >= 500 || status === 429 || status === 408;

// Other statuses, such as 403 or 302, may be meant for this visitor alone.
const GONE = [301, 308, 404, 410];

/** Whether the app has withdrawn a page, so that its stale copy must no longer be served. */
export function isWithdrawal(result: string, status = 0): boolean {
  const { withdraws } = consequencesOf(result);
  if (withdraws === 'always' && status >= 200 && status < 300) return true;
  return withdraws !== undefined && GONE.includes(status);
}
