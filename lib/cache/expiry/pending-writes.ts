// Lets a delete or a `clear()` cancel the writes of values that this process is still computing. The clock will not
// do for that: it is bounded, and many deleted keys would push out the names of pages and tags.
import { noop } from '../../common/async';
import { processWide } from '../../common/process-wide';
import type { ExpiryClock } from './expiry-clock';

/** The write that is to follow one computation. */
export class PendingWrite {
  isCancelled = false;
  readonly #onCancel: () => void;
  #sent: Promise<unknown> | undefined;

  constructor(onCancel: () => void) {
    this.#onCancel = onCancel;
  }

  async send(write: () => Promise<unknown>): Promise<void> {
    if (!this.isCancelled) await (this.#sent = write());
  }

  /** Gives a promise if the write is already on its way, where a delete could overtake it. */
  cancel(): Promise<void> | undefined {
    this.isCancelled = true;
    this.#onCancel();
    return this.#sent?.then(noop, noop);
  }
}

export class PendingWrites {
  readonly #byKey = new Map<string, Set<PendingWrite>>();

  add(key: string, write: PendingWrite): void {
    this.#byKey.set(key, (this.#byKey.get(key) ?? new Set<PendingWrite>()).add(write));
  }

  remove(key: string, write: PendingWrite): void {
    const writes = this.#byKey.get(key);
    if (writes?.delete(write) && writes.size === 0) this.#byKey.delete(key);
  }

  /** Cancels one key's writes, or all of them. If it gives a promise, wait for that before deleting. */
  cancel(key?: string): Promise<unknown> | undefined {
    const sets = key === undefined ? [...this.#byKey.values()] : [this.#byKey.get(key) ?? []];
    const sent = sets.flatMap((writes) => [...writes].flatMap((write) => write.cancel() ?? []));
    return sent.length > 0 ? Promise.all(sent) : undefined;
  }
}

const byClock = processWide('pending writes', () => new WeakMap<ExpiryClock, PendingWrites>());

/** Caches that share a clock share their keys too. */
export function pendingWritesFor(clock: ExpiryClock): PendingWrites {
  const writes = byClock.get(clock) ?? new PendingWrites();
  byClock.set(clock, writes);
  return writes;
}
