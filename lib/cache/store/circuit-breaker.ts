// The deadline and the circuit breaker of one server.
import { setTimeout as sleep } from 'node:timers/promises';
import { isRefusal, LOCK_PREFIX } from '../../backends/backend';
import { noop, Retry } from '../../common/async';
import { CacheError, codeOf, messageOf } from '../../common/errors';
import { backendStats, countCall, type BackendStats } from '../../observe/stats';
import type { Server } from '../config/servers';

const FAILURES_TO_OPEN = 3;
const FIRST_PROBE = 50;
const SLOWEST_PROBE = 500;
// The key is named like a lock, so that it is not counted against `maxEntries`.
const WRITE_PROBE_KEY = `${LOCK_PREFIX}probe`;

/**
 * Holds every call to one server to its deadline, and skips a server that keeps failing. A server that only
 * refuses writes is not skipped: reads and deletes may still work, and expiry needs them.
 */
export class CircuitBreaker {
  readonly #stats: BackendStats;
  #lastFailure: CacheError | undefined;
  /** The latest missed deadline. */
  #lastTimeout: CacheError | undefined;
  #failures = 0;
  #pending = 0;
  /** Set from a refused write until a test write succeeds. A delete that succeeds would prove nothing. */
  #refusesWrites = false;
  readonly #probe = new Retry({
    isNeeded: () => this.isOpen || this.#refusesWrites,
    attempt: () =>
      this.isOpen ? this.#attempt(() => this.server.backend.getMany(['cp:probe']), noop) : this.#testWrite(),
    delays: [FIRST_PROBE, SLOWEST_PROBE],
  });

  constructor(
    private readonly server: Server,
    private readonly report: (error: unknown) => void,
  ) {
    this.#stats = backendStats(server.name);
  }

  get isOpen(): boolean {
    return this.#failures >= FAILURES_TO_OPEN;
  }

  /**
   * For a call that waits behind others. The function that it gives throws if the server has missed a deadline since,
   * as each waiting call would otherwise time out in its turn.
   */
  watchDeadlines(): () => void {
    const before = this.#lastTimeout;
    return () => {
      if (this.#lastTimeout && this.#lastTimeout !== before) throw this.#lastTimeout;
    };
  }

  /** While the breaker is open, a read fails without calling `onError`, because it only causes a miss. */
  read<T>(work: () => Promise<T>): Promise<T> {
    return this.isOpen ? Promise.reject(this.#lastFailure as CacheError) : this.#attempt(work, this.report);
  }

  write<T>(work: () => Promise<T>, deadline?: number): Promise<T> {
    if (!this.isOpen) return this.#attempt(work, this.report, true, deadline);
    this.report(this.#lastFailure);
    return Promise.reject(this.#lastFailure as CacheError);
  }

  /** Waits for the work that is under way, for one deadline at most. */
  async drain(): Promise<void> {
    const giveUp = performance.now() + this.server.deadline;
    // It must be idle twice in a row, because work of several steps has no call pending between them.
    for (let quiet = 0; quiet < 2 && performance.now() < giveUp;) {
      await sleep(1);
      quiet = this.#pending === 0 ? quiet + 1 : 0;
    }
  }

  /** Stops probing, and lets the next call try the server. */
  reset(): void {
    this.#probe.stop();
    this.#failures = 0;
    this.#refusesWrites = false;
  }

  async #attempt<T>(
    work: () => Promise<T>,
    report: (error: unknown) => void,
    writes = false,
    deadline = this.server.deadline,
  ): Promise<T> {
    const started = performance.now();
    let timer: NodeJS.Timeout | undefined;
    let timeout: Error | undefined;
    this.#pending++;
    try {
      const value = await new Promise<T>((resolve, reject) => {
        const giveUp = (): void =>
          reject((timeout = new Error(`no answer within the deadline of ${deadline} ms`)));
        // After an event loop stall, timers run before pending I/O. `setImmediate` lets a reply that has
        // already arrived be read first.
        timer = setTimeout(() => setImmediate(giveUp), deadline);
        Promise.resolve(work()).then(resolve, reject);
      });
      this.#stats.healthy = this.#stats.writable = !this.#refusesWrites;
      this.#failures = 0;
      if (!this.#refusesWrites) this.#probe.stop();
      return value;
    } catch (error) {
      const failure = this.#failed(error, writes && isRefusal(error));
      report(failure);
      if (timeout) {
        this.#lastTimeout = failure;
        new Promise((done) => done(this.server.backend.abandon?.())).catch(noop);
      }
      throw failure;
    } finally {
      this.#pending--;
      clearTimeout(timer);
      countCall(this.#stats, (performance.now() - started) / 1000);
    }
  }

  #failed(error: unknown, isRefused: boolean): CacheError {
    if (isRefused) {
      this.#refusesWrites = true;
      this.#stats.writable = false;
    } else this.#failures++;
    this.#probe.start(this.isOpen ? FIRST_PROBE : SLOWEST_PROBE);
    const { name, secrets } = this.server;
    const problem = secrets.reduce((text, secret) => text.replaceAll(secret, '***'), messageOf(error));
    // A client's own error may carry the command that failed, and with it a password.
    const cause = secrets.length > 0 ? Object.assign(new Error(problem), { code: codeOf(error) }) : error;
    this.#lastFailure = new CacheError('CACHEPAGE_STORE_FAILED', `cachepage: ${name}: ${problem}`, { cause });
    Object.assign(this.#stats, { healthy: false, lastError: problem, errors: this.#stats.errors + 1 });
    return this.#lastFailure;
  }

  async #testWrite(): Promise<void> {
    const write = async (): Promise<void> => {
      await this.server.backend.set(WRITE_PROBE_KEY, Buffer.alloc(1), SLOWEST_PROBE);
      await this.server.backend.delete(WRITE_PROBE_KEY);
    };
    await this.#attempt(write, noop, true);
    this.#refusesWrites = false;
    this.#stats.healthy = this.#stats.writable = true;
  }
}
