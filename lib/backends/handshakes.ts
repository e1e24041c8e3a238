// Gives connecting its own time limit, since a handshake takes several round trips and a call only one.

export type Address = { host: string; port: number } | { path: string };

/** A server's time limits, in milliseconds. */
export interface TimeLimits {
  /** For one call. */
  deadline: number;
  /** For opening a connection, TLS and the login included. */
  connect: number;
}

/** The default limit for connecting, in milliseconds. */
export const CONNECT_LIMIT = 5000;

/** Watches the handshakes of one client. */
export class Handshakes {
  /** The timer of each that is under way. */
  readonly #timers = new Set<NodeJS.Timeout>();
  #lastEnded = -Infinity;

  constructor(readonly limits: TimeLimits) {}

  /** Whether a handshake may explain a call that misses its deadline now, in which case the connection may be fine. */
  get delayedCalls(): boolean {
    // A little less than the deadline, because a timer may fire early.
    return this.#timers.size > 0 || performance.now() - this.#lastEnded < this.limits.deadline * 0.9;
  }

  /** Calls `giveUp` at the limit, unless the function that it returns is called first. */
  begin(giveUp: (error: Error) => void): () => void {
    const { connect } = this.limits;
    const end = (): void => {
      clearTimeout(timer);
      if (this.#timers.delete(timer)) this.#lastEnded = performance.now();
    };
    const timer = setTimeout(() => {
      end();
      giveUp(new Error(`could not connect within ${connect} ms`));
    }, connect).unref();
    this.#timers.add(timer);
    return end;
  }
}
