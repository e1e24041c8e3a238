import { currentTick, type ExpiryClock } from './expiry-clock';
import type { ExpiryLog } from './expiry-log';

/** The token that each of an entry's names had when it was stored. The entry counts while all still do. */
export type Seal = Readonly<Record<string, string>>;

/** What was known of expiries just before something began to be computed. */
export interface Mark {
  tick: number;
  log?: ExpiryLog | undefined;
  tokens?: Seal;
}

/** Knows which entries of one store have been expired. CONTRIBUTING.md gives the reasoning. */
export interface Ledger {
  mark(): Promise<Mark>;
  /**
   * A seal for an entry that is to live `ttl` milliseconds. There is none if one of the names may have
   * been expired since `mark`, or is being expired now.
   */
  seal(names: readonly string[], ttl: number, mark?: Mark): Promise<Seal | undefined>;
  /** `current` holds tokens that have just been read. */
  holds(seal: Seal, current?: Seal): Promise<boolean>;
  /** Whether another process may have expired one of the names since `mark`. */
  mayHaveExpired(names: readonly string[], mark: Mark): Promise<boolean>;
  /** The tokens that the names have now. */
  tokens(names: readonly string[]): Promise<Seal>;
  /** Changes when one of the names is expired, so that work begun before that is not waited for. */
  generation(names: readonly string[], mark: Mark): number;
  /** Voids the names' entries, and lets no new ones be sealed until `expire`. */
  suspend(names: readonly string[]): Promise<void>;
  expire(names: readonly string[]): Promise<void>;
}

/** For a store in this process, whose cache's clock already knows everything. A token is a tick. */
export class LocalLedger implements Ledger {
  readonly #clock: ExpiryClock;

  constructor(clock: ExpiryClock) {
    this.#clock = clock;
  }

  mark(): Promise<Mark> {
    return Promise.resolve({ tick: currentTick() });
  }

  seal(names: readonly string[], _ttl: number, mark?: Mark): Promise<Seal | undefined> {
    const untouched = this.#clock.lastExpiry(names) <= (mark?.tick ?? currentTick());
    const seal = Object.fromEntries(names.map((name) => [name, String(currentTick())]));
    return Promise.resolve(untouched || names.length === 0 ? seal : undefined);
  }

  holds(seal: Seal): Promise<boolean> {
    const sealed = Object.entries(seal);
    return Promise.resolve(sealed.every(([name, tick]) => this.#clock.lastExpiry([name]) <= Number(tick)));
  }

  mayHaveExpired(): Promise<boolean> {
    return Promise.resolve(false);
  }

  tokens(): Promise<Seal> {
    return Promise.resolve({});
  }

  generation(names: readonly string[]): number {
    return this.#clock.lastExpiry(names);
  }

  suspend(): Promise<void> {
    return Promise.resolve();
  }

  expire(): Promise<void> {
    return Promise.resolve();
  }
}
