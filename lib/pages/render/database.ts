// Keeps a page out of the cache because of what its render did with the database.
import { expirePaths } from '../../cache/expire';
import { isFollowing } from '../../cache/expiry/tag-scope';
import { latest, remembered } from '../../common/state';
import { pathOf } from '../../http/url';
import type { PageKey } from '../model/key';
import type { PageSettings } from '../model/settings';
import { NO_ROUTE, routePattern } from '../response/route-pattern';
import { refusalFor, type Draft, type Feature, type Refusal, type Refused } from './feature';
import type { PageRequest } from './page-request';

const MAX_ROUTES = 10_000;

/** The routes that have written after their response, each with its table. */
const lateWritersOf = remembered(() => latest<string, string>(MAX_ROUTES));

/** Without a router, each path stands for itself. */
function routeOf({ req, key }: PageRequest): string {
  const route = routePattern(req);
  return route === NO_ROUTE ? pathOf(key.url) : route;
}

export function dataRefusal(request: PageRequest): Refusal | undefined {
  const writers = lateWritersOf(request.settings);
  const cause = writers.size > 0 ? writers.get(routeOf(request)) : undefined;
  return cause === undefined ? request.requestState.tags.refusal : refusalFor('database-write', [cause]);
}

/** The scope outlives the request, so this closure is made apart from it. */
function withdrawal(settings: PageSettings, { core, url }: PageKey, route: string) {
  return (cause: string): void => {
    lateWritersOf(settings).set(route, cause);
    expirePaths([core], [pathOf(url)], { waitForCdn: false }).catch(core.report);
  };
}

export class WithDatabase implements Feature {
  constructor(private readonly request: PageRequest) {}

  check(isFit: boolean): Refusal | undefined {
    return isFit ? dataRefusal(this.request) : undefined;
  }

  /** If the handler writes after its response, drops the page and stops storing on its route. */
  amend(draft: Draft): Draft {
    const { settings, key, requestState } = this.request;
    if (isFollowing()) requestState.tags.onLateWrite = withdrawal(settings, key, routeOf(this.request));
    return draft;
  }

  explain(refused: Refused): undefined {
    const refusal = dataRefusal(this.request);
    if (refusal) refused.add(refusal.reason, refusal.causes);
  }
}
