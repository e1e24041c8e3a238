// Finds inputs whose values never repeat, such as a request id, and warns of them. Their pages would only push others out.
import { quickHash } from '../../common/bytes';
import { latest, processWide, remembered } from '../../common/state';
import { publicName } from '../model/page';
import { routePattern } from '../response/route-pattern';
import type { Inputs } from './inputs';

// After this many new values in a period, each at a URL that has a page already, a value has to come twice.
const MAX_NOVELTIES = 16;
const PERIOD = 5 * 60_000;
const MAX_VALUES = 10_000;

const historyOf = remembered(() => ({
  /** By route and input: how many new values have come, and since when. */
  novelties: latest<number, { count: number; since: number }>(MAX_VALUES),
  seen: latest<number, true>(MAX_VALUES),
}));

/** A hash of an input on this request's route, and one of its value there. */
function hashesOf(inputs: Inputs, name: string, route: string): [input: number, value: number] {
  return [quickHash(`${route} ${name}`), quickHash(`${route} ${name} ${inputs.valueOf(name)}`)];
}

/** Notes a render that is about to be stored. Gives the input that forbids that, if there is one. */
export function churnOf(inputs: Inputs, names: readonly string[], isNewVariant: boolean): string | undefined {
  const { novelties, seen } = historyOf(inputs.settings);
  let culprit: string | undefined;
  const route = routePattern(inputs.req);
  for (const name of names) {
    const [input, value] = hashesOf(inputs, name, route);
    // A value that is made from the URL is new once for each URL, and that is no churn.
    if (isNewVariant && !seen.get(value)) {
      let run = novelties.get(input);
      if (!run || Date.now() - run.since > PERIOD)
        novelties.set(input, (run = { count: 0, since: Date.now() }));
      if (++run.count > MAX_NOVELTIES) culprit ??= name;
    }
    seen.set(value, true).set(input, true);
  }
  return culprit;
}

/** The inputs that anonymous renders on this route have read, but never with this request's value. */
export function unmatched(inputs: Inputs, names: readonly string[]): string[] {
  const { seen } = historyOf(inputs.settings);
  return names.filter((name) => {
    const [input, value] = hashesOf(inputs, name, routePattern(inputs.req));
    return seen.has(input) && !seen.has(value);
  });
}

// A long-lived object, such as a tenant, is new once too. So there is no warning until this many in a row were.
const PATIENCE = 5;
const MAX_INPUTS = 1000;

/** By input, how many pages in a row it has kept out. Infinity once the warning has been given. */
const refusals = processWide('input warnings', () => new Map<string, number>());

const PROBLEMS = {
  unique: 'which is different for each request',
  changed: 'and change it, which a hit would not do',
};
const SAFE_IF = {
  unique: 'it changes neither the page nor who may see it, as with a logger or a helper that formats dates',
  changed: 'a hit may skip that change, and the value changes neither the page nor who may see it',
};

export function noteRefusal(caller: string, input: string, problem: keyof typeof PROBLEMS): void {
  const name = publicName(input);
  const count = (refusals.get(name) ?? 0) + 1;
  if (count === 1 && refusals.size >= MAX_INPUTS) return;
  refusals.set(name, count === PATIENCE ? Infinity : count);
  if (count !== PATIENCE) return;
  process.emitWarning(
    `${caller}: pages are not stored because they read ${name}, ${PROBLEMS[problem]}. ` +
      `Add autoVary: { ignore: ['${name}'] }, which is safe only if ${SAFE_IF[problem]}. ` +
      'Otherwise make it plain data, share one object between requests, or use it in a hole.',
    'CacheInputWarning',
  );
}

export function noteStored(inputs: readonly string[]): void {
  if (refusals.size === 0) return;
  for (const name of inputs.map(publicName)) if (refusals.get(name) !== Infinity) refusals.delete(name);
}
