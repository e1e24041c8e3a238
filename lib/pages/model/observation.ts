// Distinguishes the handler's code from the other code that touches a request while it runs: the cache
// itself, outer middleware that processes the response, and the functions that fill holes.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/state';

const pausedFor = processWide('paused observations', () => new AsyncLocalStorage<Observation>());

export class Observation {
  #isPausedNow = false;
  #hasAsyncWork = false;

  /** Whether the code that is running is not the handler's. */
  get isPaused(): boolean {
    return this.#isPausedNow || (this.#hasAsyncWork && pausedFor.getStore() === this);
  }

  readonly pause = <T>(work: () => T): T => this.#run(true, work);

  /** Wraps a handler's callback so that it counts as the handler's code, even if paused code calls it synchronously. */
  resuming(callback: (...args: unknown[]) => unknown): (...args: unknown[]) => unknown {
    return (...args) => this.#run(false, () => callback(...args));
  }

  /** Like `pause`, but also covers the asynchronous work that `work` starts. */
  pauseThroughout<T>(work: () => T): T {
    this.#hasAsyncWork = true;
    return pausedFor.run(this, work);
  }

  #run<T>(isPaused: boolean, work: () => T): T {
    const wasPaused = this.#isPausedNow;
    this.#isPausedNow = isPaused;
    try {
      return work();
    } finally {
      this.#isPausedNow = wasPaused;
    }
  }
}
