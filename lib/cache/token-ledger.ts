import { mapLimit } from '../common/async';
import { uniqueId } from '../common/hash';
import { currentTick } from './expiry-clock';
import { lastLogged, LogKeeper, logIn, provesUntouched } from './expiry-log';
import { storeKey } from './keys';
import type { Ledger, Mark, Seal } from './ledger';
import { encodeRecord, Kind } from './record';
import { metaOf, type Store, type Stored } from './store';

interface Token {
  /** `null` while the name is being expired. */
  id: string | null;
  /** Only says when to renew it: a wrong clock costs an early miss at worst. */
  expiresAt: number | null;
}

// How long a name stays uncacheable if the process that is expiring it dies half way.
const SUSPENSION = 10_000;
const CALLS_AT_ONCE = 16;
const CLAIM_ATTEMPTS = 3;

/** For a shared store: each name has a random token there, and dropping it voids the name's entries. */
export class TokenLedger implements Ledger {
  readonly log: LogKeeper;
  readonly #store: Store;
  readonly #start: string;

  constructor(store: Store, namespace: string) {
    this.log = new LogKeeper(store, namespace);
    this.#store = store;
    this.#start = `${namespace}t:`;
  }

  keyOf(name: string): string {
    return storeKey(this.#start, name);
  }

  /** The tokens among records that were read for these names, from the place `offset` on. */
  tokensIn(names: readonly string[], found: readonly (Stored | undefined)[], offset = 0): Seal {
    const tokens: Record<string, string> = {};
    names.forEach((name, index) => {
      const id = metaOf<Token>(found[offset + index], Kind.token)?.id;
      if (id) tokens[name] = id;
    });
    return tokens;
  }

  async tokens(names: readonly string[]): Promise<Seal> {
    return this.tokensIn(names, await this.#read(names));
  }

  async mark(): Promise<Mark> {
    return { tick: currentTick(), log: await this.log.ensure(await this.log.read()) };
  }

  /** Tokens are made only here, so a URL that is never stored leaves nothing in the store. */
  async seal(names: readonly string[], ttl: number, mark?: Mark): Promise<Seal | undefined> {
    const found = await this.#read(names);
    const ids = await mapLimit([...names.entries()], CALLS_AT_ONCE, ([index, name]) =>
      this.#claim(name, found[index], ttl),
    );
    if (ids.includes(undefined)) return undefined;
    const seal = Object.fromEntries(names.map((name, index) => [name, ids[index] as string]));
    // A token that is as it was at the mark speaks for itself. For the rest, the log has to.
    const unproven = names.filter((name) => mark && mark.tokens?.[name] !== seal[name]);
    if (unproven.length === 0) return seal;
    return provesUntouched(mark?.log, logIn(await this.log.read()), unproven) ? seal : undefined;
  }

  async holds(seal: Seal, current: Seal = {}): Promise<boolean> {
    const names = Object.keys(seal);
    const tokens = { ...current, ...(await this.tokens(names.filter((name) => !(name in current)))) };
    return names.every((name) => tokens[name] === seal[name]);
  }

  async mayHaveExpired(names: readonly string[], { log }: Mark): Promise<boolean> {
    return log !== undefined && !provesUntouched(log, logIn(await this.log.read()), names);
  }

  generation(names: readonly string[], { log }: Mark): number {
    return log ? lastLogged(log, names) : 0;
  }

  suspend(names: readonly string[]): Promise<void> {
    return this.#void(names, (key) => {
      const token: Token = { id: null, expiresAt: null };
      return this.#store.write(key, encodeRecord(key, Kind.token, token), SUSPENSION);
    });
  }

  expire(names: readonly string[]): Promise<void> {
    return this.#void(names, (key) => this.#store.remove(key));
  }

  /** The log comes first: a render that it does not warn in time already holds the token that is dropped. */
  async #void(names: readonly string[], drop: (key: string) => Promise<unknown>): Promise<void> {
    await this.log.append(names);
    await mapLimit(names, CALLS_AT_ONCE, (name) => drop(this.keyOf(name)));
  }

  async #read(names: readonly string[]): Promise<(Stored | undefined)[]> {
    return names.length === 0 ? [] : this.#store.read(names.map((name) => this.keyOf(name)));
  }

  /** The name's token, made or renewed so that it outlives the entry. A swap cannot bring a dropped one back. */
  async #claim(name: string, first: Stored | undefined, ttl: number): Promise<string | undefined> {
    const key = this.keyOf(name);
    let stored = first;
    for (let attempt = 0; attempt < CLAIM_ATTEMPTS; attempt++) {
      const token = metaOf<Token>(stored, Kind.token);
      if (token?.id === null) return undefined;
      if (token && (token.expiresAt ?? Infinity) >= Date.now() + ttl) return token.id;
      // Twice as long, so that most entries need no renewal. JSON writes Infinity as null.
      const next = { id: token?.id ?? uniqueId(), expiresAt: Date.now() + 2 * ttl + 1000 };
      const record = encodeRecord(key, Kind.token, next);
      if (await this.#store.swap(key, stored?.raw, record, 2 * ttl + 1000)) return next.id;
      [stored] = await this.#read([name]);
    }
    return undefined;
  }
}
