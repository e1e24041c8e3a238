// Renders a stale page again in the background (RFC 5861 §3), and backs off where the app turns that away.
import type { CacheCore } from '../../cache/core/core';
import { processWide } from '../../common/process-wide';
import type { Page } from '../model/page';
import { isExposed } from '../model/visitor';
import type { PageRequest } from '../render/job';
import { isFailure, isWithdrawal } from '../rules/access';
import { BackOff } from './back-off';
import { entryPointOf } from './entry-point';
import { sendInternalRequest } from './internal-request';
import { refreshRequest } from './refresh-request';

const MINUTE = 60_000;
// These say nothing of how the app takes a background request.
const PASSING_FAULTS: readonly unknown[] = ['expired', 'incomplete', 'busy', 'store-error'];

/** The background requests that the app has turned away, and those that it has failed to answer. */
const byCore = processWide(
  'background pauses',
  () => new WeakMap<CacheCore, { refused: BackOff; failed: BackOff }>(),
);

export function pausesOf(core: CacheCore): { refused: BackOff; failed: BackOff } {
  const pauses = byCore.get(core) ?? {
    refused: new BackOff(MINUTE, 24 * 60 * MINUTE),
    failed: new BackOff(1000, MINUTE),
  };
  byCore.set(core, pauses);
  return pauses;
}

/** The name under which a refusal is counted. If a page needs a credential, its whole route probably does. */
const refusalName = ({ visitor, key }: PageRequest, page: Page): string =>
  isExposed(visitor) ? `route ${page.route}` : key.id;

/** Whether a background refresh is possible. If not, a stale page is rendered for the visitor who finds it. */
export function canRefresh(request: PageRequest, page: Page): boolean {
  return (
    entryPointOf(request.req) !== undefined &&
    !pausesOf(request.key.core).refused.isPaused(refusalName(request, page))
  );
}

/**
 * Gives the refresh, which tells whether it stored the page, unless the last one has only just failed.
 * Call it before the visitor is answered, while their connection can still be read.
 */
export function prepareRefresh(request: PageRequest, page: Page): (() => Promise<boolean>) | undefined {
  const { req, settings, visitor, key } = request;
  const { refused, failed } = pausesOf(key.core);
  if (failed.isPaused(key.id)) return undefined;
  const internal = refreshRequest(req, settings, visitor, page.policy);
  return async () => {
    const { outcome, status = 500 } = await sendInternalRequest(internal);
    const stored = typeof outcome === 'object' && outcome.key.id === key.id;
    if (stored) {
      refused.reset(refusalName(request, page));
      failed.reset(key.id);
    } else if (isFailure(status) || outcome === 'timeout' || outcome === 'discarded') {
      failed.pause(key.id);
    } else if (!PASSING_FAULTS.includes(outcome) && !isWithdrawal('status', status)) {
      refused.pause(refusalName(request, page));
    }
    return stored;
  };
}
