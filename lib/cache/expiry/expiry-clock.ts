// Records the order of this process's expiries, in memory.
import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/bytes';
import { processWide } from '../../common/state';

const MAX_NAMES = 32_768;

const counter = processWide('ticks', () => ({ ticks: 0 }));

/** A point in the order of this process's expiries. It has nothing to do with the time of day. */
export const currentTick = (): number => counter.ticks;

/** Remembers when this process last expired each name of one cache, without any I/O. */
export class ExpiryClock {
  /** The tick of each name's last expiry, keyed by the name's hash. */
  readonly #expired = new LRUCache<number, number>({
    maxSize: MAX_NAMES,
    sizeCalculation: () => 1,
    dispose: (tick, _, reason) => reason === 'evict' && (this.#forgotten = tick),
  });
  /** How many expiries of a name are between their two rounds. */
  readonly suspended = new Map<string, number>();
  #latest = 0;
  // The map is bounded, so a name that it no longer holds may have been expired as late as this tick.
  #forgotten = 0;

  expire(names: readonly string[]): void {
    this.#latest = ++counter.ticks;
    for (const name of names) this.#expired.set(quickHash(name), counter.ticks);
  }

  /** Counts the names as expired at every tick, until the returned function is called. */
  suspend(names: readonly string[]): () => void {
    const count = (change: number): void => {
      for (const name of names) {
        const open = (this.suspended.get(name) ?? 0) + change;
        if (open === 0) this.suspended.delete(name);
        else this.suspended.set(name, open);
      }
      this.expire(names);
    };
    count(1);
    return () => count(-1);
  }

  /** Whether nothing has been expired since `tick`. If so, a hit need not compute the names that it depends on. */
  isQuietSince(tick: number): boolean {
    return this.#latest <= tick && this.suspended.size === 0;
  }

  /** The last tick at which any of the names may have been expired. */
  lastExpiry(names: readonly string[]): number {
    let last = this.#forgotten;
    for (const name of names) {
      if (this.suspended.has(name)) return Infinity;
      last = Math.max(last, this.#expired.peek(quickHash(name)) ?? 0);
    }
    return last;
  }
}
