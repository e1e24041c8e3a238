// The JSON that the dashboard's script asks for each second.
import { bestChange } from '../../lib/observe/advice';
import { codeToPaste, suggestionOf } from '../../lib/observe/evidence';
import { explain } from '../../lib/observe/reasons';
import { emptyStats, findingsOf } from '../../lib/observe/stats';
import { merge, sum } from '../../lib/observe/sum';
import { ownFigures, sumOf, type RouteFigures } from './figures';
import { processId, type Others } from './processes';

/** How many requests each obstacle stood in the way of, the most frequent first. */
function obstaclesOf(routes: RouteFigures[]): object[] {
  const met = routes
    .flatMap(({ blockages }) => blockages)
    .flatMap(({ obstacles, count }) =>
      Object.entries(obstacles).map(([reason, names]) => ({ reason, names, count })),
    );
  // A process of a later release may give a reason that this one does not know.
  return merge(met).map((each) => ({ ...each, meaning: '', advice: '', ...explain(each.reason) }));
}

export async function report(readOthers: () => Promise<Others>): Promise<string> {
  const own = ownFigures();
  const found = await readOthers();
  const shared = typeof found === 'string' ? new Map<string, never>() : found;
  const { routes, evidence, ...others } = sumOf([own, ...shared.values()]);
  const differences = new Map(own.routes.map(({ route }) => [route, findingsOf(route).lastDifference]));
  const described = routes.map((each) => ({
    ...each,
    obstacles: obstaclesOf([each]),
    change: bestChange(each, each.blockages),
    difference: differences.get(each.route),
  }));
  const total = sum([emptyStats(), ...routes]);
  return JSON.stringify({
    ...Object.fromEntries(Object.entries(total).filter(([field]) => field in emptyStats())),
    ...others,
    routes: Object.fromEntries(described.map((each) => [each.route, each])),
    reasons: obstaclesOf(routes),
    suggestion: suggestionOf(evidence),
    code: codeToPaste(evidence),
    now: Date.now(),
    pid: process.pid,
    scope: typeof found === 'string' ? found : 'shared',
    processes: [processId, ...shared.keys()].sort(),
  });
}
