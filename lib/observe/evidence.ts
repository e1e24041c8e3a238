// What a trial has learnt by comparing renders of one URL, and the settings that follow from it.
// It holds names and counts only, is bounded, and adds up over processes.
import { processWide } from '../common/state';

/** The settings that a trial proposes. They rest on the traffic that it has seen, which is no proof. */
export interface Suggestion {
  /** Plain data, to merge into the cache's options. */
  options: { autoVary?: { ignore: string[] }; expireOnWrite?: false };
  /** The locals that are tokens and differ between visitors. Each needs a hole of its name. */
  holes: string[];
  /** Candidates for `watchDatabase`'s `ignore`. Hits would skip the writes to them. */
  tables: string[];
}

// What keeps two renders apart is named as an input is, or in one of these ways.
export const HOLE = 'hole:';
export const WRITE = 'write:';
export const PATH_EXPIRY = 'expireOnWrite';

/** A set of names, and how many renders it came up for. */
type Tally = [names: string[], count: number];

export interface Evidence {
  /** What kept a render from being a hit, although an earlier one had the same response. */
  matches: Tally[];
  /** What differed between renders with different responses. One name of each set, at least, is the cause. */
  conflicts: Tally[];
  /** The inputs that two requests have had the same value for. */
  repeating: string[];
  /** What must never be offered. */
  barred: string[];
  /** The `ignore` that is in force. Absent until a render has been seen. */
  ignored?: string[] | undefined;
  /** Set once a conflict or a bar has found no room. Any input may be the one that it would have ruled out. */
  isFull?: boolean | undefined;
}

/** One line of the suggestion. `renders` is its evidence, and `hits` what all the lines together gain of those. */
interface Proposal {
  name: string;
  renders: number;
  hits: number;
}

const ENOUGH_RENDERS = 10;
const MAX_SETS = 100;
const MAX_NAMES = 300;

export const noEvidence = (): Evidence => ({ matches: [], conflicts: [], repeating: [], barred: [] });

/** This process's evidence, and whether it has handled a request at `verify: 1`. */
export const trial = processWide('trial', () => ({ isRunning: false, evidence: noEvidence() }));

function tally(all: Tally[], [names, count]: Tally): void {
  const known = all.find(
    ([other]) => other.length === names.length && names.every((name) => other.includes(name)),
  );
  if (known) known[1] += count;
  else all.push([names, count]);
}

/** Adds to `total`, and returns that. What finds no room makes the suggestion smaller, and never larger. */
export function addEvidence(total: Evidence, more: Partial<Evidence> = {}): Evidence {
  for (const match of more.matches ?? []) {
    if (total.matches.length >= MAX_SETS) total.matches.sort((a, b) => b[1] - a[1]).pop();
    tally(total.matches, match);
  }
  for (const conflict of more.conflicts ?? []) tally(total.conflicts, conflict);
  const unplaced = total.conflicts.splice(MAX_SETS).flatMap(([names]) => names);
  const barred = [...new Set([...total.barred, ...(more.barred ?? []), ...unplaced])];
  const repeating = [...new Set([...total.repeating, ...(more.repeating ?? [])])];
  total.barred = barred.slice(0, MAX_NAMES);
  total.repeating = repeating.slice(0, MAX_NAMES);
  if (more.isFull || barred.length > MAX_NAMES) total.isFull = true;
  // What one layer or one release ignores need not be right for another.
  const { ignored } = more;
  if (ignored) total.ignored = total.ignored?.filter((name) => ignored.includes(name)) ?? ignored;
  return total;
}

/**
 * A response that differs rules out the inputs that differed with it. One that is new for each request differs in
 * every pair, so it is ruled out only where nothing that stays in the key differed too.
 */
function ruledOut({ conflicts, repeating, barred }: Evidence): Set<string> {
  const blamed = conflicts.flatMap(([names]) => {
    const causes = names.filter((name) => repeating.includes(name) || barred.includes(name));
    return causes.length > 0 ? causes : names;
  });
  return new Set([...barred, ...blamed]);
}

/** The lines of the suggestion, the most useful first. */
function proposalsOf(evidence: Evidence): Proposal[] {
  const out = ruledOut(evidence);
  const countWith = (name: string, matches: Tally[]): number =>
    matches.reduce((sum, [names, count]) => sum + (names.includes(name) ? count : 0), 0);
  const offered = [...new Set(evidence.matches.flatMap(([names]) => names))].filter(
    (name) => !evidence.isFull && !out.has(name) && countWith(name, evidence.matches) >= ENOUGH_RENDERS,
  );
  const cleared = evidence.matches.filter(([names]) => names.every((name) => offered.includes(name)));
  return offered
    .map((name) => ({ name, renders: countWith(name, evidence.matches), hits: countWith(name, cleared) }))
    .sort((a, b) => b.hits - a.hits || a.name.localeCompare(b.name));
}

export function suggestionOf(evidence: Evidence): Suggestion {
  const names = proposalsOf(evidence)
    .map(({ name }) => name)
    .sort();
  const after = (prefix: string): string[] =>
    names.filter((name) => name.startsWith(prefix)).map((name) => name.slice(prefix.length));
  const inputs = names.filter(
    (name) => name !== PATH_EXPIRY && !name.startsWith(HOLE) && !name.startsWith(WRITE),
  );
  // The list that is in force is repeated, so that a second paste does not undo the first.
  const ignore = [...new Set([...(evidence.ignored ?? []), ...inputs])];
  return {
    options: {
      ...(ignore.length > 0 && { autoVary: { ignore } }),
      ...(names.includes(PATH_EXPIRY) && { expireOnWrite: false }),
    },
    holes: after(HOLE),
    tables: after(WRITE),
  };
}

/** A visitor can choose a name, so it is always quoted. */
const quoted = (name: string): string => JSON.stringify(name);

const block = (start: string, lines: string[], end: string): string =>
  lines.length === 0 ? '' : `${[start, ...lines].join('\n  ')}\n${end}`;

/** A trial's suggestion as code for the cache's options and for `watchDatabase`'s, with each line's evidence. */
export function codeToPaste(evidence: Evidence): { options: string; tables: string } {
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
