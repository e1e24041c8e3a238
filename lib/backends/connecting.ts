// What it takes to reach a server: its address, its client library, and a time limit of its own for connecting, since a
// handshake takes several round trips and a call only one.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { CacheError, codeOf } from '../common/errors';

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

// In a bundle this file has the bundle's name, or none at all if that is an ES module.
const ownFile = typeof __filename === 'string' ? __filename : undefined;
const isBundled = !/backends[\\/]connecting\.[jt]s$/.test(ownFile ?? '');

/** Loads an optional peer dependency, or says what to install. */
export function loadPeer(name: string, purpose: string, install = name): unknown {
  const load = createRequire(resolve(ownFile ?? process.argv[1] ?? 'index.js'));
  try {
    load.resolve(name);
  } catch (cause) {
    if (codeOf(cause) !== 'MODULE_NOT_FOUND') throw cause;
    const advice = isBundled
      ? 'A bundle leaves it out, so import it yourself, and pass a client as the backend in place of the URL'
      : `Run: npm install ${install}`;
    const message = `cachepage: ${purpose} needs the package ${name}. ${advice}`;
    throw new CacheError('CACHEPAGE_MISSING_PACKAGE', message, { cause });
  }
  return load(name);
}
