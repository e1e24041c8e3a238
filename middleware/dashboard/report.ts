// The JSON that the dashboard's script asks for each second.
import { adviceFor, bestChange, reasonCounts } from '../../lib/observe/advice';
import { explain, type Reason } from '../../lib/observe/reasons';
import { addStats, emptyStats, findingsOf } from '../../lib/observe/stats';
import { ownFigures, sumOf, type RouteFigures } from './figures';
import { processId, type StatsExchange } from './processes';

/** Each reason has the advice for the route on which it came up most. */
function topReasons(routes: RouteFigures[]): object[] {
  const found = new Map<Reason, { count: number; most: number; advice: string | undefined }>();
  for (const route of routes) {
    for (const [reason, count] of reasonCounts(route)) {
      const entry = found.get(reason) ?? { count: 0, most: 0, advice: undefined };
      if (count > entry.most) Object.assign(entry, { most: count, advice: adviceFor(reason, route.options) });
      found.set(reason, { ...entry, count: entry.count + count });
    }
  }
  // A process of a later release may give a reason that this one does not know.
  return [...found]
    .map(([reason, { count, advice = '' }]) => ({
      reason,
      count,
      meaning: explain(reason)?.meaning ?? '',
      advice,
    }))
    .sort((a, b) => b.count - a.count);
}

export async function report(exchange: StatsExchange): Promise<string> {
  const own = ownFigures();
  const others = await exchange.others();
  const shared = typeof others === 'string' ? new Map<string, never>() : others;
  const { routes, ...servers } = sumOf([own, ...shared.values()]);
  const differences = new Map(own.routes.map(({ route }) => [route, findingsOf(route).lastDifference]));
  const described = routes.map((each): [string, object] => [
    each.route,
    { ...each, change: bestChange(each, each.options), difference: differences.get(each.route) },
  ]);
  return JSON.stringify({
    ...routes.reduce(addStats, emptyStats()),
    ...servers,
    routes: Object.fromEntries(described),
    reasons: topReasons(routes),
    pid: process.pid,
    scope: typeof others === 'string' ? others : 'shared',
    processes: [processId, ...shared.keys()].sort(),
  });
}
