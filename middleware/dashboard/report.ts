// The JSON that the dashboard's script asks for each second.
import { bestChange } from '../../lib/observe/advice';
import {
  HOLE,
  PATH_EXPIRY,
  proposalsOf,
  suggestionOf,
  WRITE,
  type Evidence,
} from '../../lib/observe/evidence';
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

/** A visitor can choose a name, so it is always quoted. */
const quoted = (name: string): string => JSON.stringify(name);

const block = (start: string, lines: string[], end: string): string =>
  lines.length === 0 ? '' : `${[start, ...lines].join('\n  ')}\n${end}`;

/** A trial's suggestion as code for the cache's options and for `watchDatabase`'s, with each line's evidence. */
function codeToPaste(evidence: Evidence): { options: string; tables: string } {
  const proposals = proposalsOf(evidence);
  const { options, holes, tables } = suggestionOf(evidence);
  const why = (name: string, finding: string): string => {
    const proposal = proposals.find((each) => each.name === name);
    return proposal ? ` // ${proposal.renders} renders ${finding}; up to ${proposal.hits} more hits` : '';
  };
  const inputs = (options.autoVary?.ignore ?? []).map(
    (name) => `${quoted(name)},${why(name, 'differed in it and gave the same page')}`,
  );
  const functions = holes.map(
    (name) =>
      `${quoted(name)}: (req, res) => res.locals[${quoted(name)}],${why(HOLE + name, 'had a token of their own')}`,
  );
  const expiry = why(PATH_EXPIRY, 'followed an expiry of their path and gave the same page');
  const written = tables.map(
    (name) => `${quoted(name)},${why(WRITE + name, 'wrote to it, and HITS WOULD SKIP THAT WRITE')}`,
  );
  const parts = [
    block('autoVary: { ignore: [', inputs, '] },'),
    block('holes: {', functions, '},'),
    expiry &&
      `// With this, only tags and watched tables expire pages after a write.\nexpireOnWrite: false,${expiry}`,
  ];
  return { options: parts.filter(Boolean).join('\n'), tables: block('ignore: [', written, '],') };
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
