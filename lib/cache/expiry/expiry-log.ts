// A short log of expiries in a shared store. It tells a render whether its page was expired while it ran.
import { quickHash, sameBytes, uniqueId } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import { backOff } from '../store/lock';
import { metaOf, orIfDown, type Store, type Stored } from '../store/store';

/** The latest expiries in a store, by any process. */
export interface ExpiryLog {
  /** A random id, which changes whenever the log is lost and created again. */
  id: string;
  /** How many names have ever been appended. */
  count: number;
  /** The hashes of the most recent names, four bytes each, oldest first. */
  recent: Buffer;
}

type Position = Pick<ExpiryLog, 'id' | 'count'>;

// This covers five seconds at 200 names a second. Every look-up reads the log, so it cannot be much longer.
const KEPT = 1024;
// How long an append keeps retrying against other processes' writes before it deletes the log.
const MAX_CONTENTION = 2000;
const RETRY_CREATION_AFTER = 1000;

export function logIn(stored: Stored | undefined): ExpiryLog | undefined {
  const meta = metaOf<{ id: string; count: number }>(stored, Kind.log);
  return meta && stored?.record && { id: meta.id, count: meta.count, recent: stored.record.payload };
}

/** The position in the log of the latest expiry of any of the names, or 0 if the log holds none of them. */
export function lastLogged(log: ExpiryLog | undefined, names: readonly string[]): number {
  if (!log?.recent.length) return 0;
  const { count, recent } = log;
  const hashes = new Set(names.map(quickHash));
  for (let back = 0; back < recent.length / 4; back++) {
    if (hashes.has(recent.readUInt32BE(recent.length - 4 * (back + 1)))) return count - back;
  }
  return 0;
}

/** Whether the log proves that none of the names was expired between two readings of it. */
export function provesUntouched(
  before: Position | undefined,
  after: ExpiryLog | undefined,
  names: readonly string[],
): boolean {
  if (!before || before.id !== after?.id) return false;
  return after.count - before.count <= after.recent.length / 4 && lastLogged(after, names) <= before.count;
}

/** The log of one store. If it is lost, the renders under way are not stored; nothing else is affected. */
export class LogKeeper {
  #creating: Promise<ExpiryLog | undefined> | undefined;
  #refusedAt = -Infinity;
  #writing: Promise<void> | undefined;
  /** The names that go into the log with the next write. */
  #next: { hashes: number[]; done: Promise<void> } | undefined;
  /** When this process first saw each of the log's latest counts, on the clock of `performance.now()`. */
  #sightings: (Position & { at: number })[] = [];

  constructor(
    private readonly store: Store,
    private readonly key: string,
  ) {}

  async read(): Promise<Stored | undefined> {
    const [stored] = await this.store.read([this.key]);
    this.#noteSighting(logIn(stored));
    return stored;
  }

  /**
   * Whether one of the names may have been expired after `time`, for work that did not read the log when it
   * began. An expiry is known to be older only if this process had seen it by then.
   */
  async mayHaveExpiredAfter(time: number, names: readonly string[]): Promise<boolean> {
    const log = logIn(await this.read());
    const seen = this.seenBy(time);
    return lastLogged(log, names) > (seen && seen.id === log?.id ? seen.count : 0);
  }

  /** The last state of the log that this process had seen by `time`. */
  seenBy(time: number): Position | undefined {
    return this.#sightings.findLast(({ at }) => at <= time);
  }

  #noteSighting(log: ExpiryLog | undefined): void {
    const latest = this.#sightings.at(-1);
    if (!log || (latest?.id === log.id && latest.count >= log.count)) return;
    if (this.#sightings.push({ id: log.id, count: log.count, at: performance.now() }) > KEPT)
      this.#sightings = this.#sightings.slice(KEPT / 2);
  }

  /**
   * Returns the log in `stored`, or creates one. Without a log at its start, a render could not tell whether
   * one was created and lost while it ran.
   */
  async ensure(stored: Stored | undefined): Promise<ExpiryLog | undefined> {
    return (
      logIn(stored) ?? (this.#creating ??= this.#create(stored).finally(() => (this.#creating = undefined)))
    );
  }

  /** Whether the store has just failed to take a new log, as a full one does. */
  get wasRefused(): boolean {
    return performance.now() - this.#refusedAt < RETRY_CREATION_AFTER;
  }

  /** Appends names to the log. Calls made during a write are batched into the next, so they never compete. */
  append(names: readonly string[]): Promise<void> {
    const hashes = this.#next?.hashes ?? [];
    for (const name of names) hashes.push(quickHash(name));
    return (this.#next ??= { hashes, done: this.#writeNext(hashes) }).done;
  }

  async #writeNext(hashes: readonly number[]): Promise<void> {
    try {
      // If the previous write fails, this one fails too. It would otherwise wait out a second deadline.
      await this.#writing;
    } finally {
      this.#next = undefined;
    }
    await (this.#writing = this.#write(hashes).finally(() => (this.#writing = undefined)));
  }

  /** Deletes the log if it cannot be written. That needs no space, and keeps every running render from being saved. */
  async #write(hashes: readonly number[]): Promise<void> {
    const added = Buffer.alloc(hashes.length * 4);
    hashes.forEach((hash, index) => added.writeUInt32BE(hash, index * 4));
    const giveUp = performance.now() + MAX_CONTENTION;
    let previous: Buffer | undefined;
    for (let attempt = 1; performance.now() < giveUp; attempt++) {
      const stored = await this.read();
      const log = logIn(stored);
      // There is nothing to append to. A render that read the lost log will see that its id has changed.
      if (!log) return;
      // No other process has changed the log, so the store itself declined the last swap.
      if (sameBytes(stored?.raw, previous)) break;
      previous = stored?.raw;
      const recent = Buffer.concat([log.recent, added]).subarray(-KEPT * 4);
      const next = { id: log.id, count: log.count + hashes.length, recent };
      const outcome = await orIfDown(this.#replace(stored, next), 'refused' as const);
      if (outcome === true) return;
      if (outcome === 'refused') break;
      await backOff(Math.min(attempt, 4));
    }
    await this.store.remove(this.key);
  }

  async #create(damaged: Stored | undefined): Promise<ExpiryLog | undefined> {
    const log = { id: uniqueId(), count: 0, recent: Buffer.alloc(0) };
    try {
      return (await this.#replace(damaged, log)) ? log : logIn(await this.read());
    } catch (error) {
      this.#refusedAt = performance.now();
      throw error;
    }
  }

  async #replace(old: Stored | undefined, log: ExpiryLog): Promise<boolean> {
    const record = encodeRecord(this.key, Kind.log, { id: log.id, count: log.count }, log.recent);
    const isReplaced = await this.store.swap(this.key, old?.raw, record, Infinity);
    if (isReplaced) this.#noteSighting(log);
    return isReplaced;
  }
}
