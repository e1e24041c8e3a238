// Helpers for running asynchronous work in order, or a bounded amount at a time.
import timers from 'node:timers';
import { isThenable } from './checks';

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
