// Work that outlasts its request: timers, retries, and the writes and renders that a host can wait for.
import { AsyncResource } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { processWide } from './process-wide';

// Work can start more work, as a render starts a save. The rounds are limited, or a busy server would never finish.
const MAX_ROUNDS = 4;

const underWay = processWide('background work', () => new Set<Promise<unknown>>());

const nobody = new AsyncResource('cachepage');

/** A timer that keeps neither the process nor the caller's async context alive. `work` must not reject. */
export function later(delay: number, work: () => unknown): NodeJS.Timeout {
  return nobody.runInAsyncScope(() => setTimeout(work, delay).unref());
}

/** Makes `flushCaches` wait for this work. Use the promise that it gives in place of the original. */
export function tracked<T>(work: Promise<T>): Promise<T> {
  underWay.add(work);
  return work.finally(() => underWay.delete(work));
}

/**
 * Resolves when the writes and background renders under way have ended, in every cache. Await it before a
 * serverless function returns, and at shutdown. It never rejects: failures go to `onError`.
 */
export async function flushCaches(): Promise<void> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    await nextTurn();
    if (underWay.size === 0) return;
    await Promise.allSettled(underWay);
  }
}

interface Task {
  isNeeded: () => boolean;
  attempt: () => Promise<unknown>;
  /** Milliseconds. The delay starts at the first, and doubles with each attempt that rejects. */
  delays: [first: number, slowest: number];
}

export class Retry {
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly task: Task) {}

  get isRunning(): boolean {
    return this.#timer !== undefined;
  }

  start(delay = this.task.delays[0]): void {
    if (this.#timer || !this.task.isNeeded()) return;
    const timer = (this.#timer = later(delay, async () => {
      const [{ status }] = await Promise.allSettled([this.task.attempt()]);
      if (this.#timer !== timer) return;
      this.#timer = undefined;
      this.start(status === 'rejected' ? Math.min(delay * 2, this.task.delays[1]) : undefined);
    }));
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
