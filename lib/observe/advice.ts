// Words the advice for a request's obstacles, and finds the change that would gain a route the most hits.
import { explain } from './reasons';
import type { Blockage, RouteStats } from './stats';

/** A change to the app, and the number of past requests that it could have turned into hits. */
export interface Change {
  advice: string;
  requests: number;
}

/** A request with this header is told all its obstacles in Cache-Status, without the names behind them. */
export const INSPECT_HEADER = 'cachepage-inspect';

// Below this, a cache that is still filling would look like one that never hits.
const ENOUGH_STORES = 20;
// A change that gains less than this share of a route's hits is not worth making.
const LEAST_GAIN = 0.01;

// A process of a later release may name an obstacle that this one does not know.
const canBeHelped = (obstacle: string): boolean => explain(obstacle)?.advice.startsWith('Nothing:') === false;

/** What to do about all of a request's obstacles. One that cannot be helped makes the other advice useless. */
export function adviceFor(obstacles: readonly string[]): string {
  const lasting = obstacles.filter((each) => !canBeHelped(each));
  const steps = (lasting.length > 0 ? lasting : obstacles).flatMap((each) => explain(each)?.advice ?? []);
  return [...new Set(steps)].join(' ');
}

/** A change is credited only with the requests whose obstacles it would all remove. */
export function bestChange(stats: RouteStats, blockages: readonly Blockage[]): Change | undefined {
  const met = blockages.map(({ obstacles, count }) => ({ obstacles: Object.keys(obstacles), count }));
  const unserved = stats.stores - stats.hits - stats.stale;
  if (stats.stores >= ENOUGH_STORES && unserved > 0) {
    const obstacle = stats.variesOn.includes('header:user-agent') ? 'user-agent' : 'seldom-served';
    met.push({ obstacles: [obstacle], count: unserved });
  }
  const changes = met
    .filter(({ obstacles }) => obstacles.every(canBeHelped))
    .map(({ obstacles }) => {
      const steps = new Set(obstacles.map((each) => explain(each)?.advice));
      const removed = met.filter((other) =>
        other.obstacles.every((each) => steps.has(explain(each)?.advice)),
      );
      return { advice: adviceFor(obstacles), requests: removed.reduce((sum, { count }) => sum + count, 0) };
    });
  const [best] = changes.sort((a, b) => b.requests - a.requests);
  if (best && best.requests >= stats.hits * LEAST_GAIN) return best;
  const waits =
    stats.stores + stats.hits === 0 && met.some(({ obstacles }) => obstacles[0] === 'one-visitor');
  return waits ? { advice: adviceFor(['one-visitor']), requests: 0 } : undefined;
}
