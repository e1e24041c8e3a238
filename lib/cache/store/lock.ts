// Locks that are kept in a store, and so hold across processes.
import { performance } from 'node:perf_hooks'; // The global one stands still under fake timers.
import { setTimeout as sleep } from 'node:timers/promises';
import { uniqueId } from '../../common/hash';
import { encodeRecord, Kind } from './record';
import { orIfDown, type Store } from './store';

/** Frees a lock, if its holder still has it. It never rejects: a lock that is not freed lapses. */
export type Release = () => Promise<unknown>;

const SLOWEST_RETRY = 50;

/** A random pause that grows with each attempt, so that competing processes do not retry together. */
export function backOff(attempt: number, atMost = Infinity): Promise<void> {
  return sleep(Math.min(Math.random() * Math.min(2 ** attempt, SLOWEST_RETRY), atMost));
}

/** Takes a lock for `ttl` milliseconds, unless someone has it. */
export async function tryLock(store: Store, key: string, ttl: number): Promise<Release | undefined> {
  const claim = encodeRecord(key, Kind.lock, { id: uniqueId() });
  if (!(await store.swap(key, undefined, claim, ttl))) return undefined;
  return () => orIfDown(store.swap(key, claim, undefined, ttl), false);
}

/** Tries to take a lock for up to `patience` milliseconds. */
export async function acquireLock(
  store: Store,
  key: string,
  ttl: number,
  patience: number,
): Promise<Release | undefined> {
  const giveUp = performance.now() + patience;
  for (let attempt = 1; ; attempt++) {
    const release = await tryLock(store, key, ttl);
    const left = giveUp - performance.now();
    if (release || left <= 0) return release;
    await backOff(attempt, left);
  }
}
