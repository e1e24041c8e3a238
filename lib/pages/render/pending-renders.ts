import { LRUCache } from 'lru-cache';
import { quickHash } from '../../common/hash';

/** What those who waited do next: look again, or render side by side. */
export type Landing = 'again' | 'alone';

const MAX_UNCACHEABLE = 10_000;
const UNCACHEABLE_FOR = 120_000;

/** A render that equal requests wait for. Nothing is handed over: each of them looks the page up again. */
export class Flight {
  readonly deadline: number;
  readonly #onLanding: (flight: Flight) => void;
  #waiting: ((landing: Landing) => void)[] | undefined = [];

  constructor(deadline: number, onLanding: (flight: Flight) => void) {
    this.deadline = deadline;
    this.#onLanding = onLanding;
  }

  /** `deadline` is on the clock of `performance.now()`. */
  wait(deadline: number): Promise<Landing> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.min(deadline, this.deadline) - performance.now(), 'alone');
      this.#waiting?.push((landing) => {
        clearTimeout(timer);
        resolve(landing);
      });
    });
  }

  land(landing: Landing): void {
    const waiting = this.#waiting;
    if (!waiting) return;
    this.#waiting = undefined;
    this.#onLanding(this);
    // The latest goes first: if an expiry spoilt this render, it is the likeliest to have come after that.
    for (const wake of waiting.reverse()) wake(landing);
  }
}

/** The renders under way for one cache, and the pages that are not worth waiting for. */
export class Flights {
  readonly #flights = new Map<string, Flight>();
  // Kept in the process and by hash, so that uncacheable URLs cost the store nothing.
  #uncacheable: LRUCache<number, number> | undefined;

  get size(): number {
    return this.#flights.size;
  }

  find(name: string): Flight | undefined {
    const flight = this.#flights.get(name);
    return flight && performance.now() < flight.deadline ? flight : undefined;
  }

  start(name: string, maxWait: number): Flight {
    const flight = new Flight(performance.now() + maxWait, (landed) => {
      if (this.#flights.get(name) === landed) this.#flights.delete(name);
    });
    this.#flights.set(name, flight);
    return flight;
  }

  isUncacheable(name: string): boolean {
    const until = this.#uncacheable?.get(quickHash(name));
    return until !== undefined && performance.now() < until;
  }

  noteCacheable(name: string, cacheable: boolean): void {
    if (cacheable) {
      this.#uncacheable?.delete(quickHash(name));
      return;
    }
    this.#uncacheable ??= new LRUCache({ max: MAX_UNCACHEABLE });
    this.#uncacheable.set(quickHash(name), performance.now() + UNCACHEABLE_FOR);
  }
}
