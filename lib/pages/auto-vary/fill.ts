// Caches a page that only identified visitors request. Their renders are never shared, so once two of them
// have shown that the page is not personal, it is requested anonymously. Waiting for a second visitor means
// that a one-time link is never requested again.
import { digest } from '../../common/bytes';
import { latest, remembered } from '../../common/state';
import { parseVary } from '../../http/vary';
import { canRefresh, prepareRefresh } from '../background/refresh';
import { mayBeSame, traitsOf, type Traits } from '../model/visitor';
import type { PageRequest } from '../render/page-request';
import type { Reads } from './reads';

const MAX_PAGES = 10_000;
const MAX_AT_ONCE = 16;

const fillsOf = remembered(() => ({
  /** The last identified visitor that each page variant was rendered for. */
  visitors: latest<string, Traits>(MAX_PAGES),
  underWay: new Set<string>(),
}));

/** Records an identified visitor's render that read nothing personal. A second visitor's triggers the fill. */
export function noteShareable(request: PageRequest, reads: Reads, route: string): void {
  const { settings, key } = request;
  const fills = fillsOf(settings);
  const vary = reads.selecting().sort();
  const page = digest(JSON.stringify([key.id, vary, vary.map((name) => reads.inputs.valueOf(name))]));
  const traits = traitsOf(request.req, request.visitor, settings);
  const earlier = fills.visitors.get(page);
  if (!earlier || mayBeSame(earlier, traits)) return void fills.visitors.set(page, traits);
  if (fills.underWay.has(page) || fills.underWay.size >= MAX_AT_ONCE || !canRefresh(request, route)) return;

  vary.push(...parseVary(request.res.getHeader('vary')));
  const fill = prepareRefresh(request, route, { isPersonal: false, vary, sharedByInputs: true });
  if (!fill) return;
  fills.underWay.add(page);
  const ended = (): void => {
    fills.underWay.delete(page);
    fills.visitors.delete(page);
  };
  // Deferred, because the visitor's own response is being written right now.
  void Promise.resolve().then(fill).catch(key.core.report).finally(ended);
}
