// Decides when a file or SQL store is culled, and by how much.
import { setTimeout as sleep } from 'node:timers/promises';
import { isFull } from './refusals';

export interface CullLimits {
  maxEntries?: number | undefined;
  cullFrequency?: number | undefined;
}

/** A store that does not evict by itself. Locks are neither counted nor removed. */
export interface Cullable {
  count(): Promise<number>;
  /** Removes what has expired, then the `surplus(entries left)` oldest, and gives the number left. */
  cull(surplus: (live: number) => number): Promise<number>;
}

// A store of up to this many entries is culled before the write. A larger one is culled alongside, with no deadline.
const SMALL_STORE = 500;
// How long a write that found the disk full waits for the cull, in milliseconds.
const WAIT_FOR_SPACE = 250;
// The least time between culls that free no space, as when other files fill the disk.
const FUTILE_CULL_PAUSE = 1000;

/** Keeps a store near `maxEntries`. Counting visits every entry, so it is spread over many writes. */
export class Culler {
  readonly #store: Cullable;
  readonly #report: (error: unknown) => void;
  readonly #max: number;
  readonly #frequency: number;
  #writesUntilCount = 0;
  #running: Promise<void> | undefined;
  #nextCullForSpace = 0;

  constructor(store: Cullable, limits: CullLimits, report: (error: unknown) => void) {
    this.#store = store;
    this.#report = report;
    this.#max = limits.maxEntries ?? 100_000;
    this.#frequency = limits.cullFrequency ?? 3;
  }

  async beforeWrite(): Promise<void> {
    // With no limit there is nothing to count for.
    if (this.#max >= Number.MAX_SAFE_INTEGER) return;
    // Writes that get far ahead of a cull wait as well, or the store could outgrow every cull.
    const lead = this.#max <= SMALL_STORE ? 0 : this.#max / 2;
    while (this.#writesUntilCount <= -lead) await this.#start();
    if (this.#writesUntilCount <= 0) void this.#start();
    this.#writesUntilCount--;
  }

  /** Runs a write. If it finds the disk full, the store is culled, and the write is tried once more. */
  async withSpace<T>(write: () => Promise<T>): Promise<T> {
    try {
      return await write();
    } catch (error) {
      if (!isFull(error) || (!this.#running && performance.now() < this.#nextCullForSpace)) throw error;
    }
    await Promise.race([this.#start(() => this.#freeSpace()), sleep(WAIT_FOR_SPACE, 0, { ref: false })]);
    const result = await write();
    this.#nextCullForSpace = 0;
    return result;
  }

  /** Resolves when no cull is under way. */
  async idle(): Promise<void> {
    await this.#running;
  }

  #start(cull = () => this.#makeRoom()): Promise<void> {
    return (this.#running ??= cull().finally(() => (this.#running = undefined)));
  }

  async #freeSpace(): Promise<void> {
    await this.#store.cull((live) => Math.ceil(live / (this.#frequency || 1))).catch(this.#report);
    this.#nextCullForSpace = performance.now() + FUTILE_CULL_PAUSE;
  }

  async #makeRoom(): Promise<void> {
    let count = this.#max;
    // The writes that come while this runs may not be counted, so they use up the next allowance.
    this.#writesUntilCount = 0;
    try {
      count = await this.#store.count();
      if (count >= this.#max) count = await this.#store.cull((live) => this.#surplus(live));
    } catch (error) {
      // In a small store the write that follows meets the same fault, and reports it.
      if (this.#max > SMALL_STORE) this.#report(error);
    }
    // Schedule the next count. Any sooner, and a nearly full store would be counted on each overwrite. Any
    // later, and other processes' writes would be missed.
    const room = Math.min(Math.max(this.#max - count, this.#max / 50), this.#max / 10);
    this.#writesUntilCount += Math.max(1, Math.floor(room));
  }

  #surplus(live: number): number {
    if (this.#frequency === 0) return live;
    // Expired entries may have made room, but too little of it would only bring on the next cull.
    if (live < this.#max - Math.floor(this.#max / 50)) return 0;
    return Math.min(
      live,
      Math.max(0, live - this.#max) + Math.max(1, Math.floor(this.#max / this.#frequency)),
    );
  }
}
