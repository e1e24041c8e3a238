// Finds inputs whose values never repeat, such as a request id. Their pages would only push others out.
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/hash';
import type { PageSettings } from '../model/settings';
import type { Inputs } from './inputs';

// After this many new values in a row, each at a URL that has a page already, the route stops storing.
const MAX_NOVELTIES = 16;
const PAUSE = 5 * 60_000;
const MAX_ROUTES = 500;
const MAX_VALUES = 10_000;

const hashOf = (route: string, name: string, value = ''): number => quickHash(`${route} ${name} ${value}`);

export class Churn {
  /** By route and input: how many new values have come in a row, and when the last did. */
  readonly #streaks = new LRUCache<string, Map<string, { length: number; since: number }>>({
    max: MAX_ROUTES,
  });
  readonly #seen = new LRUCache<number, true>({ max: MAX_VALUES });
  /** By route and input: how many renders have read an object there that no earlier request had. */
  readonly #newObjects = new LRUCache<number, number>({ max: MAX_VALUES });

  /**
   * Notes a render that has read objects which are new to this process, and returns the inputs among `names` that
   * may hold a long-lived one, such as a tenant. Until it comes again, that looks like an object made for one request.
   */
  mayRepeat(route: string, names: readonly string[]): string[] {
    return names.filter((name) => {
      const hash = hashOf(route, name);
      const count = (this.#newObjects.get(hash) ?? 0) + 1;
      this.#newObjects.set(hash, count);
      return count <= MAX_NOVELTIES || this.#seen.has(hash);
    });
  }

  /** Notes a render that is about to be stored. Gives the input that forbids that, if there is one. */
  check(route: string, names: readonly string[], inputs: Inputs, isNewVariant: boolean): string | undefined {
    const streaks = this.#streaks.get(route) ?? new Map<string, { length: number; since: number }>();
    const now = Date.now();
    let culprit: string | undefined;
    for (const name of names) {
      const hash = hashOf(route, name, inputs.valueOf(name));
      const streak = streaks.get(name);
      const isOver = streak !== undefined && streak.length >= MAX_NOVELTIES;
      if (this.#seen.get(hash) || (isOver && now - streak.since > PAUSE)) streaks.delete(name);
      else if (isOver) culprit ??= name;
      // A value that is made from the URL is new once for each URL, and that is no churn.
      else if (isNewVariant) streaks.set(name, { length: (streak?.length ?? 0) + 1, since: now });
      this.#seen.set(hash, true).set(hashOf(route, name), true);
    }
    if (streaks.size > 0) this.#streaks.set(route, streaks);
    else this.#streaks.delete(route);
    return culprit;
  }

  /** The inputs that anonymous renders on this route have read, but never with this request's value. */
  unmatched(route: string, names: readonly string[], inputs: Inputs): string[] {
    return names.filter(
      (name) =>
        this.#seen.has(hashOf(route, name)) && !this.#seen.has(hashOf(route, name, inputs.valueOf(name))),
    );
  }

  /** A hit shows that these inputs do repeat. */
  noteHit(route: string, names: readonly string[]): void {
    const streaks = this.#streaks.size === 0 ? undefined : this.#streaks.peek(route);
    if (streaks) for (const name of names) streaks.delete(name);
  }
}

const bySettings = new WeakMap<PageSettings, Churn>();

export function churnOf(settings: PageSettings): Churn {
  let churn = bySettings.get(settings);
  if (!churn) bySettings.set(settings, (churn = new Churn()));
  return churn;
}
