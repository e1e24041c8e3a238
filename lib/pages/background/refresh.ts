// Renders a stale page again in the background (RFC 5861 §3), and backs off if the app refuses such requests.
import { processWide } from '../../common/process-wide';
import type { Fields } from '../../http/fields';
import { consequencesOf } from '../../observe/reasons';
import { BackOff } from '../model/back-off';
import { remembered } from '../model/remembered';
import { hasUnkeyedIdentity } from '../model/visitor';
import { mayHave, selectorsOf, type PageRequest } from '../render/job';
import type { ServedPage } from '../response/request-state';
import { isFailure, isWithdrawal } from '../rules/access';
import { variantOf } from '../store/variants';
import { sendInternalRequest, type InternalRequest } from './internal-request';
import { entryPointOf, refreshRequest } from './refresh-request';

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
