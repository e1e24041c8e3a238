// Fills a page that only known visitors ask for. Their own renders are never shared, so once two of them have
// shown that a stranger's would do, one request is made as a stranger. A one-time link is never asked for by two.
import { LRUCache } from 'lru-cache';
import { digest } from '../../common/hash';
import { parseVary } from '../../http/vary';
import type { Reads } from '../auto-vary/reads';
import { countedInputs } from '../auto-vary/rules';
import { mayBeSame, traitsOf, type Traits } from '../auto-vary/visitors';
import type { PageSettings } from '../model/settings';
import type { PageRequest } from '../render/job';
import { canRefresh, prepareRefresh } from './refresh';

const MAX_PAGES = 10_000;
const MAX_AT_ONCE = 16;

interface Fills {
  /** By page and variant: the last known visitor who has had it rendered. */
  visitors: LRUCache<string, Traits>;
  underWay: Set<string>;
}

const bySettings = new WeakMap<PageSettings, Fills>();

/** Notes a known visitor's render that could have been a stranger's, and fills the page after the second. */
export function noteShareable(request: PageRequest, reads: Reads, route: string): void {
  const { settings, key } = request;
  const fills = bySettings.get(settings) ?? {
    visitors: new LRUCache({ max: MAX_PAGES }),
    underWay: new Set(),
  };
  bySettings.set(settings, fills);
  const vary = countedInputs(reads).sort();
  const page = digest(JSON.stringify([key.id, vary, vary.map((name) => reads.inputs.valueOf(name))]));
  const traits = traitsOf(request.req, request.visitor, settings);
  const earlier = fills.visitors.get(page);
  if (!earlier || mayBeSame(earlier, traits)) return void fills.visitors.set(page, traits);
  if (fills.underWay.has(page) || fills.underWay.size >= MAX_AT_ONCE || !canRefresh(request, route)) return;

  const named = parseVary(request.res.getHeader('vary'));
  const fill = prepareRefresh(request, route, {
    isPersonal: false,
    vary: [...vary, ...named],
    sharedByInputs: [],
  });
  if (!fill) return;
  fills.underWay.add(page);
  const ended = (): void => {
    fills.underWay.delete(page);
    fills.visitors.delete(page);
  };
  // Not in the middle of the visitor's own response, which is passing just now.
  void Promise.resolve().then(fill).catch(key.core.report).finally(ended);
}
