// Counts names, and adds up figures of any shape. Visitors can choose the names, so every list is bounded.
import { getOrInsert } from '../common/state';
import type { Obstacles } from './reasons';

export const MAX_COUNTED = 20;
export const MAX_NAMES = 50;

/** An entry of a list. Those that agree in their route, reason, name and kinds of obstacle are about one thing. */
interface Entry {
  route?: string;
  reason?: string;
  name?: string;
  obstacles?: Obstacles;
  count?: number;
  healthy?: boolean;
}

const keyOf = ({ route, reason, name, obstacles }: Entry): string =>
  route ?? (obstacles ? Object.keys(obstacles).sort().join() : `${reason} ${name}`);

/** Counts the most frequent entries. When it is full, a new one takes the place of the rarest. */
export class TopList<T extends Entry> {
  readonly #entries = new Map<string, T & { count: number }>();

  count(entry: T): void {
    const key = keyOf(entry);
    const count = (this.#entries.get(key)?.count ?? 0) + 1;
    if (count === 1 && this.#entries.size >= MAX_COUNTED) {
      const [rarest] = [...this.#entries].reduce((a, b) => (b[1].count < a[1].count ? b : a));
      this.#entries.delete(rarest);
    }
    this.#entries.set(key, Object.assign(entry, { count }));
  }

  /** Copies, the most frequent first. */
  list(): (T & { count: number })[] {
    return merge([...this.#entries.values()]);
  }
}

/** Adds up the entries that are about one thing. Of those with a count, it keeps the most frequent, in order. */
export function merge<T extends Entry>(entries: T[]): T[] {
  const groups = new Map<string, T[]>();
  for (const entry of entries) getOrInsert(groups, keyOf(entry), () => []).push(entry);
  // A server's last error is that of a process for which it still fails.
  const sums = [...groups.values()].map((group) =>
    sum(group.sort((a, b) => Number(a.healthy) - Number(b.healthy) || 0)),
  );
  if (sums[0]?.count === undefined) return sums;
  return sums.sort((a, b) => Number(b.count) - Number(a.count)).slice(0, MAX_COUNTED);
}

/**
 * A new value of the same shape. Numbers add up, a flag holds if it does for all, a text is the first one, and lists
 * are merged. A field that some lack, as in a record of another release, is that of the others.
 */
export function sum<T>(all: T[]): T {
  const values = all.filter((value) => value !== undefined && value !== null) as unknown[];
  const [first] = values;
  if (typeof first === 'number') return (values as number[]).reduce((a, b) => a + b) as T;
  if (typeof first === 'boolean') return values.every(Boolean) as T;
  if (typeof first !== 'object') return first as T;
  if (Array.isArray(first)) {
    const items = values.flat();
    return (
      typeof items[0] === 'string' ? [...new Set(items)].slice(0, MAX_NAMES) : merge(items as Entry[])
    ) as T;
  }
  const objects = values as Record<string, unknown>[];
  const fields = [...new Set(objects.flatMap(Object.keys))];
  return Object.fromEntries(fields.map((field) => [field, sum(objects.map((each) => each[field]))])) as T;
}
