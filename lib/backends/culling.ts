// Decides when a file or SQL store is culled, by how much, and which entries go.
import { setTimeout as sleep } from 'node:timers/promises';
import { headLength, Kind, parseRecord } from '../common/record';
import { isFull, LOCK_PREFIX } from './backend';

// This is more than 1,000 long tags need. A damaged length must not make a cull read a whole large value.
const MAX_HEAD = 2 ** 21;

/** How many bytes of a value to read at first. `neededLength` then tells whether more are needed. */
export const FIRST_READ = 1024;

export const neededLength = (start: Buffer): number => (headLength(start) > MAX_HEAD ? 0 : headLength(start));

export type Visit = (name: string, written: number, head: Buffer) => void;

export interface CullLimits {
  maxEntries?: number | undefined;
  cullFrequency?: number | undefined;
}

// A store of up to this many entries is culled before the write. A larger one is culled alongside, with no deadline.
const SMALL_STORE = 500;
// How long a write that found the disk full waits for the cull, in milliseconds.
const WAIT_FOR_SPACE = 250;
// The least time between culls that free no space, as when other files fill the disk.
const FUTILE_CULL_PAUSE = 1000;

/**
 * A store that does not evict by itself, and is kept near `maxEntries`. Counting visits every entry, so it is
 * spread over many writes. Locks are neither counted nor removed.
 */
export abstract class CulledStore {
  readonly #report: (error: unknown) => void;
  readonly #max: number;
  readonly #frequency: number;
  #writesUntilCount = 0;
  #running: Promise<void> | undefined;
  #nextCullForSpace = 0;

  constructor(limits: CullLimits, report: (error: unknown) => void) {
    this.#report = report;
    this.#max = limits.maxEntries ?? 100_000;
    this.#frequency = limits.cullFrequency ?? 3;
  }

  protected abstract count(): Promise<number>;
  /** Removes what has expired, and shows `visit` each other entry, with its record up to the payload. */
  protected abstract survey(visit: Visit): Promise<void>;
  protected abstract evict(names: string[]): Promise<unknown>;

  protected async beforeWrite(key: string): Promise<void> {
    // With no limit there is nothing to count for.
    if (this.#max >= Number.MAX_SAFE_INTEGER || key.startsWith(LOCK_PREFIX)) return;
    // Writes that get far ahead of a cull wait as well, or the store could outgrow every cull.
    const lead = this.#max <= SMALL_STORE ? 0 : this.#max / 2;
    while (this.#writesUntilCount <= -lead) await this.#start();
    if (this.#writesUntilCount <= 0) void this.#start();
    this.#writesUntilCount--;
  }

  /** Runs a write. If it finds the disk full, the store is culled, and the write is tried once more. */
  protected async withSpace<T>(write: () => Promise<T>): Promise<T> {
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

  async close(): Promise<void> {
    await this.#running;
  }

  #start(cull = () => this.#makeRoom()): Promise<void> {
    return (this.#running ??= cull().finally(() => (this.#running = undefined)));
  }

  /** Removes the `surplus` oldest of the live entries, and gives the number left. */
  async #cull(surplus: (live: number) => number): Promise<number> {
    const entries: { name: string; rank: number; tokenId: unknown }[] = [];
    const lastNeeded = new Map<unknown, number>();
    await this.survey((name, written, head) => {
      const { kind, meta } = (parseRecord(head) ?? {}) as {
        kind?: Kind;
        meta?: { id?: unknown; seal?: object };
      };
      const tokenId = kind === Kind.token ? meta?.id : undefined;
      // Every render needs the log, and a token without an id stands for an expiry that is under way.
      const goesLast = kind === Kind.log || tokenId === null;
      entries.push({ name, rank: goesLast ? Number.MAX_SAFE_INTEGER : written, tokenId });
      for (const id of Object.values(meta?.seal ?? {}))
        lastNeeded.set(id, Math.max(written + 0.5, lastNeeded.get(id) ?? 0));
    });
    // A token is written once, but newer entries keep depending on it, so it ranks just after the newest of them.
    for (const entry of entries) entry.rank = Math.max(entry.rank, lastNeeded.get(entry.tokenId) ?? 0);
    const doomed = entries.sort((a, b) => a.rank - b.rank).splice(0, surplus(entries.length));
    await this.evict(doomed.map(({ name }) => name));
    return entries.length;
  }

  async #freeSpace(): Promise<void> {
    await this.#cull((live) => Math.ceil(live / (this.#frequency || 1))).catch(this.#report);
    this.#nextCullForSpace = performance.now() + FUTILE_CULL_PAUSE;
  }

  async #makeRoom(): Promise<void> {
    let count = this.#max;
    // The writes that come while this runs may not be counted, so they use up the next allowance.
    this.#writesUntilCount = 0;
    try {
      count = await this.count();
      if (count >= this.#max) count = await this.#cull((live) => this.#surplus(live));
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
    return Math.max(0, live - this.#max) + Math.max(1, Math.floor(this.#max / this.#frequency));
  }
}
