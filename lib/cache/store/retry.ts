// Tries something again in the background, for as long as it is needed.
import { later } from '../../common/background-work';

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
