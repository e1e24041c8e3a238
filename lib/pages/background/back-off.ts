// Pauses background requests that keep being refused. Each one may count as a failed login against a visitor.
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/hash';

const MAX_ENTRIES = 10_000;

/** Exponential back-off for each name. Times are in milliseconds. */
export class BackOff {
  readonly #first: number;
  readonly #longest: number;
  #pauses: LRUCache<number, { length: number; until: number }> | undefined;

  constructor(first: number, longest: number) {
    this.#first = first;
    this.#longest = longest;
  }

  isPaused(name: string): boolean {
    return Date.now() < (this.#pauses?.get(quickHash(name))?.until ?? 0);
  }

  pause(name: string): void {
    if (this.isPaused(name)) return;
    this.#pauses ??= new LRUCache({ max: MAX_ENTRIES });
    const last = this.#pauses.get(quickHash(name));
    const length = last ? Math.min(last.length * 2, this.#longest) : this.#first;
    this.#pauses.set(quickHash(name), { length, until: Date.now() + length });
  }

  reset(name: string): void {
    this.#pauses?.delete(quickHash(name));
  }
}
