// Makes this process's calls on one key take effect in the order in which they were made.
import { getOrInsert } from '../../common/state';
import type { CircuitBreaker } from './circuit-breaker';

/** An `update` builds on what the key holds, and an `overwrite` sets or deletes it whatever it holds. */
export type Access = 'read' | 'update' | 'overwrite';

// Where a `clear()` stands in the order. No key looks like it.
const ALL_KEYS = '*';

/** An `add` or a count. Those that wait in a row are answered together, or a busy key would fall ever further behind. */
export interface Joinable {
  /** What a count adds. An `add` has none. */
  amount?: number;
  /** Set by a call ahead that has done this one's work. */
  answer?: () => unknown;
}

/** A place in the order. A write has one to itself, and consecutive reads of a key share one. */
export class Turn {
  /** The turn that waits for this one. */
  next: Turn | undefined;
  /** What the call will give, if it is a `set`. */
  setResult: Promise<boolean> | undefined;
  joinable: Joinable | undefined;
  /** How many calls share the turn, and have yet to end it. */
  calls = 1;
  readonly #ready: Promise<unknown> | undefined;
  readonly #starts: (() => void)[] = [];

  constructor(
    readonly access: Access,
    ahead: readonly Turn[],
    private readonly onEnd: () => void,
  ) {
    for (const turn of ahead) turn.next = this;
    if (ahead.length > 0)
      this.#ready = Promise.all(ahead.map((turn) => new Promise<void>((start) => turn.#starts.push(start))));
  }

  /** Runs `work` when the turn has come, which may be at once. */
  async wait<T>(breaker: CircuitBreaker, work: () => Promise<T>): Promise<T> {
    if (this.#ready) {
      const check = breaker.watchDeadlines();
      await this.#ready;
      check();
    }
    return work();
  }

  /** Each call that was given the turn must end it once, after it has waited. */
  end(): void {
    if (--this.calls !== 0) return;
    this.onEnd();
    for (const start of this.#starts) start();
  }
}

/** The time from one overwrite of a key to the next. What was computed in an era that is over is out of date. */
export interface Era {
  isOver: boolean;
  onOver?: (() => void) | undefined;
  users: number;
}

export class CallOrder {
  /** The last turn of each key that has calls under way. */
  readonly #last = new Map<string, Turn>();
  readonly #eras = new Map<string, Era>();

  /** Takes the next turn on all the keys at once, so that two calls can never wait for each other. */
  take(access: Access, ...keys: [string, ...string[]]): Turn {
    const last = this.#last.get(keys[0]);
    if (access === 'read' && last?.access === 'read') {
      last.calls++;
      return last;
    }
    if (access === 'overwrite') for (const key of keys) this.#endEra(key);
    const ahead = keys.flatMap((key) => this.#last.get(key) ?? this.#last.get(ALL_KEYS) ?? []);
    return this.#append(keys, access, ahead);
  }

  /** The turn of a `clear()`, which overwrites every key. */
  takeAll(): Turn {
    for (const key of this.#eras.keys()) this.#endEra(key);
    const ahead = [...this.#last.values()];
    this.#last.clear();
    return this.#append([ALL_KEYS], 'overwrite', ahead);
  }

  /** Whether the last call on the key is a `clear()` that is under way. */
  isBeingCleared(key: string): boolean {
    return this.#last.has(ALL_KEYS) && !this.#last.has(key);
  }

  /** Runs `work` with the key's present era. It takes no turn, and so holds up no other call. */
  async during<T>(key: string, work: (era: Era) => Promise<T>): Promise<T> {
    const era = getOrInsert(this.#eras, key, () => ({ isOver: false, users: 0 }));
    era.users++;
    try {
      return await work(era);
    } finally {
      if (--era.users === 0 && !era.isOver) this.#eras.delete(key);
    }
  }

  #append(keys: readonly string[], access: Access, ahead: readonly Turn[]): Turn {
    const turn: Turn = new Turn(access, ahead, () => {
      for (const key of keys) if (this.#last.get(key) === turn) this.#last.delete(key);
    });
    for (const key of keys) this.#last.set(key, turn);
    return turn;
  }

  #endEra(key: string): void {
    const era = this.#eras.get(key);
    if (!era) return;
    this.#eras.delete(key);
    era.isOver = true;
    era.onOver?.();
  }
}
