// Running asynchronous work: in order, a bounded amount at a time, or in the background, where it outlasts its request.
import { AsyncResource } from 'node:async_hooks';
import timers from 'node:timers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isThenable } from './errors';
import { processWide } from './state';

// Timers that an app's tests cannot stop, for a step that only yields to the event loop. They are captured at load
// time, because some fake-timer libraries replace the module's functions as well as the globals.
export const { setImmediate, setTimeout, clearTimeout } = timers;

export type MaybePromise<T> = T | Promise<T>;

export const noop = (): undefined => undefined;

/** For the result of a callback that should not be async. Nobody awaits it, so a rejection would end the process. */
export function ignoreRejection<T>(result: T): T {
  if (isThenable(result)) result.then(undefined, noop);
  return result;
}

/** Like `Promise.all(items.map(work))`, with at most `limit` calls under way. */
export async function mapLimit<T, R>(
  items: readonly T[],
  limit: number,
  work: (item: T) => Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  const queue = items.entries();
  const worker = async (): Promise<void> => {
    for (const [index, item] of queue) results[index] = await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(limit, items.length) }, worker));
  return results;
}

/** Lets every promise settle, and then rejects with the first failure. */
export async function allOrThrow(promises: Promise<unknown>[]): Promise<void> {
  const failure = (await Promise.allSettled(promises)).find((result) => result.status === 'rejected');
  if (failure) throw failure.reason;
}

/** Runs tasks with the same key one after another. */
export class KeyedQueue {
  readonly #tails = new Map<string, Promise<unknown>>();

  run<T>(key: string, task: () => Promise<T>): Promise<T> {
    const result = (this.#tails.get(key) ?? Promise.resolve()).then(task);
    const tail = result.then(noop, noop).then(() => {
      if (this.#tails.get(key) === tail) this.#tails.delete(key);
    });
    this.#tails.set(key, tail);
    return result;
  }
}

/** Runs at most `limit` tasks at a time, and the others in the order in which they came. */
export class Semaphore {
  #free: number;
  // Two stacks, because taking from the front of a long array moves all the rest.
  readonly #arrivals: (() => void)[] = [];
  #turns: (() => void)[] = [];

  constructor(limit: number) {
    this.#free = limit;
  }

  get isFull(): boolean {
    return this.#free === 0;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((start) => this.#arrivals.push(start));
    try {
      return await task();
    } finally {
      if (this.#turns.length === 0) this.#turns = this.#arrivals.splice(0).reverse();
      const start = this.#turns.pop();
      if (start) start();
      else this.#free++;
    }
  }
}

/** Calls `next` synchronously for a plain value, or after a promise has resolved. */
export function andThen<T, R>(value: MaybePromise<T>, next: (value: T) => MaybePromise<R>): MaybePromise<R> {
  return value instanceof Promise ? value.then(next) : next(value);
}

// Work can start more work, as a render starts a save. The rounds are limited, or a busy server would never finish.
const MAX_ROUNDS = 4;

const underWay = processWide('background work', () => new Set<Promise<unknown>>());

/** An async context that belongs to no request, so that nothing of a visitor's reaches the work in it. */
export const nobody = new AsyncResource('cachepage');

/** A timer that keeps neither the process nor the caller's async context alive. `work` must not reject. */
export function later(delay: number, work: () => unknown): NodeJS.Timeout {
  return nobody.runInAsyncScope(() => globalThis.setTimeout(work, delay).unref());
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
    globalThis.clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
