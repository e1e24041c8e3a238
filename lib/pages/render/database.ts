// Keeps a page out of the cache because of what its render did with the database.
import { LRUCache } from 'lru-cache';
import type { CacheCore } from '../../cache/core/core';
import { expirePaths } from '../../cache/expire';
import { isFollowing } from '../../cache/expiry/tag-scope';
import { pathOf } from '../../http/url';
import type { PageSettings } from '../model/settings';
import { NO_ROUTE, routePattern } from '../response/route-pattern';
import type { Draft, Feature, Refusal, Refused } from './feature';
import type { PageRequest } from './job';

const MAX_ROUTES = 10_000;

/** The routes that have written after their response, each with its table. */
const lateWriters = new WeakMap<PageSettings, LRUCache<string, string>>();

/** Without a router, each path stands for itself. */
function routeOf({ req, key }: PageRequest): string {
  const route = routePattern(req);
  return route === NO_ROUTE ? pathOf(key.url) : route;
}

export function dataRefusal(request: PageRequest): Refusal | undefined {
  const cause = lateWriters.get(request.settings)?.get(routeOf(request));
  return cause === undefined
    ? request.requestState.tags.refusal
    : { reason: 'database-write', causes: [cause] };
}

/** The scope outlives the request, so this closure is made apart from it. */
function withdrawal(settings: PageSettings, core: CacheCore, route: string, url: string) {
  return (cause: string): void => {
    const routes = lateWriters.get(settings) ?? new LRUCache({ max: MAX_ROUTES });
    lateWriters.set(settings, routes.set(route, cause));
    expirePaths([core], [pathOf(url)], { waitForCdn: false }).catch(core.report);
  };
}

export class WithDatabase implements Feature {
  readonly #request: PageRequest;

  constructor(request: PageRequest) {
    this.#request = request;
  }

  check(isFit: boolean): Refusal | undefined {
    return isFit ? dataRefusal(this.#request) : undefined;
  }

  /** If the handler writes after its response, drops the page and stops storing on its route. */
  amend(draft: Draft): Draft {
    const { settings, key, requestState } = this.#request;
    if (isFollowing())
      requestState.tags.onLateWrite = withdrawal(settings, key.core, routeOf(this.#request), key.url);
    return draft;
  }

  explain(refused: Refused): undefined {
    const refusal = dataRefusal(this.#request);
    if (refusal) refused.add(refusal.reason, refusal.causes);
  }
}
