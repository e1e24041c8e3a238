// Tells the handler's own work from all else that touches a request while it runs: the cache itself, outer
// middleware as the response passes it, and the functions that fill holes.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/process-wide';

const pausedFor = processWide('paused observations', () => new AsyncLocalStorage<Observation>());

export class Observation {
  #depth = 0;
  #hasAsyncWork = false;

  /** Whether the code that is running is not the handler's. */
  get isPaused(): boolean {
    return this.#depth > 0 || (this.#hasAsyncWork && pausedFor.getStore() === this);
  }

  readonly pause = <T>(work: () => T): T => {
    this.#depth++;
    try {
      return work();
    } finally {
      this.#depth--;
    }
  };

  /** Wraps a callback of the handler's that paused code may call at once. */
  resuming(callback: (...args: unknown[]) => unknown): (...args: unknown[]) => unknown {
    return (...args) => {
      const depth = this.#depth;
      this.#depth = 0;
      try {
        return callback(...args);
      } finally {
        this.#depth = depth;
      }
    };
  }

  /** Like `pause`, and for all that `work` goes on to do after an `await` too. */
  pauseThroughout<T>(work: () => T): T {
    this.#hasAsyncWork = true;
    return pausedFor.run(this, work);
  }
}
