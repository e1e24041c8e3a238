// Locks that are kept in a store, and so hold across processes.
import { performance } from 'node:perf_hooks'; // The global one stands still under fake timers.
import { clearTimeout, setTimeout } from '../../common/async';
import { uniqueId } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import { getOrInsert } from '../../common/state';
import type { Store } from './store';

/** Frees a lock, if its holder still has it. It never rejects: if the store fails, the lock is freed later. */
export type Release = () => Promise<unknown>;

const SLOWEST_RETRY = 50;
// A process that has passed a lock from caller to caller for `STREAK` milliseconds leaves it free for `PAUSE`, in which
// every other process that waits for it asks at least once.
const STREAK = 400;
const PAUSE = SLOWEST_RETRY + 10;
const LONGEST_TIMER = 2 ** 31 - 1;

interface Waiter {
  wake?: () => void;
}

/** Ends early if the waiter is woken. */
function sleep(delay: number, waiter: Waiter = {}): Promise<void> {
  let timer: NodeJS.Timeout;
  return new Promise<void>((wake) => {
    timer = setTimeout((waiter.wake = wake), Math.min(delay, LONGEST_TIMER));
  }).then(() => clearTimeout(timer));
}

/** A random pause that grows with each attempt, so that competing processes do not retry together. */
const retryDelay = (attempt: number): number => Math.random() * Math.min(2 ** attempt, SLOWEST_RETRY);

export const backOff = (attempt: number): Promise<void> => sleep(retryDelay(attempt));

/** Takes a lock for `ttl` milliseconds, unless someone has it. */
export async function tryLock(store: Store, key: string, ttl: number): Promise<Release | undefined> {
  const claim = encodeRecord(key, Kind.lock, { id: uniqueId() });
  const isSent = !store.breaker.isOpen;
  try {
    if (!(await store.swap(key, undefined, claim, ttl))) return undefined;
  } catch (error) {
    // The store may have taken the claim, though its reply was lost.
    if (isSent) store.withdraw(key, claim, ttl);
    throw error;
  }
  return () => store.swap(key, claim, undefined, ttl).catch(() => store.withdraw(key, claim, ttl));
}

/** Lines up this process's callers of each lock, so that only the first of them asks the store. */
export class LockQueues {
  /** During a pause, `streakBegins` is the time at which that ends. */
  readonly #queues = new Map<string, { waiters: Set<Waiter>; holders: number; streakBegins: number }>();

  /** Tries for up to `patience` milliseconds to take the lock, for `ttl` milliseconds. */
  async acquire(store: Store, key: string, ttl: number, patience: number): Promise<Release | undefined> {
    const began = performance.now();
    const left = (): number => began + patience - performance.now();
    const queue = getOrInsert(this.#queues, key, () => ({
      waiters: new Set<Waiter>(),
      holders: 0,
      streakBegins: began,
    }));
    const first = (): Waiter | undefined => queue.waiters.values().next().value;
    const moveOn = (): void => {
      if (queue.waiters.size + queue.holders === 0) this.#queues.delete(key);
      else first()?.wake?.();
    };
    const letGo = (): void => {
      queue.holders--;
      if (!store.isLocal && performance.now() - queue.streakBegins > STREAK)
        queue.streakBegins = performance.now() + PAUSE;
      moveOn();
    };
    const waiter = {};
    queue.waiters.add(waiter);
    try {
      const check = store.breaker.watchDeadlines();
      while (first() !== waiter && left() > 0) await sleep(left(), waiter);
      check();
      for (let attempt = 0; ; attempt++) {
        // A holder in this process wakes the waiter. It still asks now and then, as the lock may lapse.
        const delay = Math.min(queue.holders > 0 ? SLOWEST_RETRY : retryDelay(attempt), left());
        if ((attempt > 0 || queue.holders > 0) && delay > 0) await sleep(delay, waiter);
        const pause = Math.min(queue.streakBegins - performance.now(), left());
        if (pause > 0) await sleep(pause);
        const release = await tryLock(store, key, ttl);
        if (release) {
          queue.holders++;
          return () => release().then(letGo);
        }
        if (left() <= 0) return undefined;
        if (queue.holders === 0) queue.streakBegins = performance.now();
      }
    } finally {
      const wasFirst = first() === waiter;
      queue.waiters.delete(waiter);
      if (wasFirst) moveOn();
    }
  }
}
