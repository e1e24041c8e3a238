// Sends a response's output in order while some of it waits for holes. What need not wait leaves at once.
import type { ServerResponse } from 'node:http';
import type { MaybePromise } from '../../common/async';
import { drainer } from '../../internals/held-output';

// Above this many waiting bytes, the app is asked to pause.
const HIGH_WATER = 64 * 1024;

export class OutputQueue {
  /** The result of the last `res.write`: `false` means backpressure. */
  isFlowing = true;
  readonly #drain: () => void;
  readonly #onError: (error: unknown) => void;
  #tail: Promise<void> | undefined;
  #bytes = 0;
  #owesDrain = false;
  #hasFailed = false;

  constructor(res: ServerResponse, onError: (error: unknown) => void) {
    this.#drain = drainer(res);
    this.#onError = onError;
  }

  get isWaiting(): boolean {
    return this.#tail !== undefined;
  }

  /** Calls `listener` when all that has been added so far is done, or has failed. */
  finally(listener: () => void): void {
    void this.#tail?.then(listener);
  }

  /** Returns whether the app may go on writing. After a task has failed, no other runs. */
  add(size: number, task: () => MaybePromise<void>): boolean {
    const run = (): MaybePromise<void> => {
      try {
        return this.#hasFailed ? undefined : task();
      } catch (error) {
        // The app's output has been taken for sent, so its error handler could not answer any more.
        return Promise.reject(error as Error);
      }
    };
    const pending = this.#tail ? this.#tail.then(run) : run();
    if (!pending) return this.isFlowing;
    this.#bytes += size;
    const tail: Promise<void> = pending
      .catch((error: unknown) => {
        this.#hasFailed = true;
        this.#onError(error);
      })
      .then(() => {
        this.#bytes -= size;
        if (this.#tail !== tail) return;
        this.#tail = undefined;
        // If the response itself is full, its own `drain` will come.
        const drains = this.#owesDrain && this.isFlowing;
        this.#owesDrain = false;
        if (drains) this.#drain();
      });
    this.#tail = tail;
    this.#owesDrain ||= !this.isFlowing || this.#bytes > HIGH_WATER;
    return !this.#owesDrain;
  }
}
