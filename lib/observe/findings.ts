// Diagnostics for each route: the cookies, headers and inputs that prevented caching, and what its pages depend on.
// The lists hold names only, never values.
import type { Obstacles, Reason } from './reasons';
import { MAX_COUNTED, MAX_NAMES, TopList } from './sum';

const MAX_NAMES_OF_OBSTACLE = 5;
const MAX_NAME_LENGTH = 80;

/** Where a stored page and a new render first differ. It is page text, so only the dashboard shows it. */
export interface Difference {
  /** `status`, `body`, or a header's name. */
  part: string;
  /** An excerpt is absent if it may be personal. */
  stored: string | undefined;
  rendered: string | undefined;
}

/** How many requests have met just these obstacles. The names are those of the latest. */
export interface Blockage {
  obstacles: Obstacles;
  count: number;
}

/** A copy, since a slice of a header would keep all of it in memory. */
const shortName = (name: string): string => Buffer.from(name.slice(0, MAX_NAME_LENGTH)).toString();

export class Findings {
  readonly causes = new TopList<{ reason: Reason; name: string }>();
  readonly suspects = new TopList<{ name: string }>();
  readonly variesOn = new Set<string>();
  readonly holes = new Set<string>();
  readonly tables = new Set<string>();
  readonly blockages = new TopList<{ obstacles: Obstacles }>();
  lastDifference: Difference | undefined;

  noteCauses(reason: Reason, names: readonly string[]): void {
    for (const name of names.slice(0, MAX_COUNTED)) this.causes.count({ reason, name: shortName(name) });
  }

  noteObstacles(found: Obstacles): void {
    const entries = Object.entries(found).map(([key, names]) => [
      key,
      names.slice(0, MAX_NAMES_OF_OBSTACLE).map(shortName),
    ]);
    this.blockages.count({ obstacles: Object.fromEntries(entries) as Obstacles });
  }

  noteSuspects(names: readonly string[]): void {
    for (const name of names) this.suspects.count({ name: shortName(name) });
  }

  noteDependencies(kind: 'variesOn' | 'holes' | 'tables', names: readonly string[]): void {
    const known = this[kind];
    for (const name of names) if (known.size < MAX_NAMES && !known.has(name)) known.add(shortName(name));
  }
}
