// Finds inputs whose values never repeat, such as a request id, and warns of them. Their pages would only push others out.
import { quickHash } from '../../common/hash';
import { processWide } from '../../common/process-wide';
import { publicName } from '../model/page';
import { latest, remembered } from '../model/remembered';
import type { Inputs } from './inputs';

// After this many new values in a period, each at a URL that has a page already, a value has to come twice.
const MAX_NOVELTIES = 16;
const PERIOD = 5 * 60_000;
const MAX_VALUES = 10_000;

const hashOf = (route: string, name: string, value = ''): number => quickHash(`${route} ${name} ${value}`);

class Churn {
  /** By route and input: how many new values have come, and since when. */
  readonly #novelties = latest<number, { count: number; since: number }>(MAX_VALUES);
  readonly #seen = latest<number, true>(MAX_VALUES);

  /** Notes a render that is about to be stored. Gives the input that forbids that, if there is one. */
  check(route: string, names: readonly string[], inputs: Inputs, isNewVariant: boolean): string | undefined {
    const now = Date.now();
    let culprit: string | undefined;
    for (const name of names) {
      const [input, value] = [hashOf(route, name), hashOf(route, name, inputs.valueOf(name))];
      // A value that is made from the URL is new once for each URL, and that is no churn.
      if (isNewVariant && !this.#seen.get(value)) {
        let novelties = this.#novelties.get(input);
        if (!novelties || now - novelties.since > PERIOD)
          this.#novelties.set(input, (novelties = { count: 0, since: now }));
        if (++novelties.count > MAX_NOVELTIES) culprit ??= name;
      }
      this.#seen.set(value, true).set(input, true);
    }
    return culprit;
  }

  /** The inputs that anonymous renders on this route have read, but never with this request's value. */
  unmatched(route: string, names: readonly string[], inputs: Inputs): string[] {
    return names.filter(
      (name) =>
        this.#seen.has(hashOf(route, name)) && !this.#seen.has(hashOf(route, name, inputs.valueOf(name))),
    );
  }
}

export const churnOf = remembered(() => new Churn());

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
