// Remembers what is not worth trying again yet. It keeps hashes in this process, so it costs the store nothing.
import { quickHash } from '../../common/bytes';
import { latest } from '../../common/state';

const MAX_ENTRIES = 10_000;

/** Each pause is twice as long as the last, from `first` up to `longest` milliseconds. */
export class BackOff {
  readonly #pauses = latest<number, { length: number; until: number }>(MAX_ENTRIES);

  constructor(
    private readonly first: number,
    private readonly longest: number,
  ) {}

  isPaused(name: string): boolean {
    return this.#pauses.size > 0 && Date.now() < (this.#pauses.get(quickHash(name))?.until ?? 0);
  }

  /** A pause that is under way starts again, and gets no longer. */
  pause(name: string): void {
    const last = this.#pauses.get(quickHash(name));
    const factor = last && Date.now() < last.until ? 1 : 2;
    const length = last ? Math.min(last.length * factor, this.longest) : this.first;
    this.#pauses.set(quickHash(name), { length, until: Date.now() + length });
  }

  reset(name: string): void {
    if (this.#pauses.size > 0) this.#pauses.delete(quickHash(name));
  }
}
