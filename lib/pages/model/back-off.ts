// Remembers what is not worth trying again yet. It keeps hashes in this process, so it costs the store nothing.
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/hash';

const MAX_ENTRIES = 10_000;

/** Each pause is twice as long as the last, from `first` up to `longest` milliseconds. */
export class BackOff {
  #pauses: LRUCache<number, { length: number; until: number }> | undefined;

  constructor(
    private readonly first: number,
    private readonly longest: number,
  ) {}

  isPaused(name: string): boolean {
    return Date.now() < (this.#pauses?.get(quickHash(name))?.until ?? 0);
  }

  /** A pause that is under way starts again, and gets no longer. */
  pause(name: string): void {
    this.#pauses ??= new LRUCache({ max: MAX_ENTRIES });
    const last = this.#pauses.get(quickHash(name));
    const factor = last && Date.now() < last.until ? 1 : 2;
    const length = last ? Math.min(last.length * factor, this.longest) : this.first;
    this.#pauses.set(quickHash(name), { length, until: Date.now() + length });
  }

  reset(name: string): void {
    this.#pauses?.delete(quickHash(name));
  }
}
