// Knows which entries of one store have been expired, by a token for each name. CONTRIBUTING.md gives the reasoning.
import { mapLimit, Retry } from '../../common/async';
import { uniqueId } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import { getOrInsert, memoize } from '../../common/state';
import { storeKey } from '../config/keys';
import { CallOrder } from '../store/call-order';
import { LockQueues } from '../store/lock';
import { metaOf, orIfDown, type Store, type Stored } from '../store/store';
import { EVERYTHING, ExpiryBacklog, ROOT_NAMES } from './expiry-backlog';
import { currentTick, ExpiryClock } from './expiry-clock';
import { logIn, LogKeeper, provesUntouched, type ExpiryLog } from './expiry-log';
import { tagsAmong } from './names';

/** The token that each of an entry's names had when it was stored. The entry is valid until one of them changes. */
export type TokenSet = Readonly<Record<string, string>>;

/** V8 keeps an object without a prototype as a hash table. Adding many names to an ordinary one is quadratic. */
const emptyTokenSet = (): Record<string, string> => Object.create(null) as Record<string, string>;

/** Where two token sets have the same name, the later one counts. */
export const mergeTokenSets = (first: TokenSet, second: TokenSet): TokenSet =>
  Object.assign(emptyTokenSet(), first, second);

function tokenSetOf(
  names: readonly string[],
  tokenAt: (index: number) => string | null | undefined,
): TokenSet {
  const tokenSet = emptyTokenSet();
  names.forEach((name, index) => {
    const token = tokenAt(index);
    if (token) tokenSet[name] = token;
  });
  return tokenSet;
}

/** What was known of expiries just before something began to be computed. */
export interface ExpirySnapshot {
  tick: number;
  log?: ExpiryLog | undefined;
  tokens?: TokenSet;
}

/** What the caches of one process have in common if they use the same store and prefix. */
export class Place {
  readonly clock = new ExpiryClock();
  readonly order = new CallOrder();
  readonly locks = new LockQueues();
  /** By the name of the server. */
  readonly backlogs = new Map<string, ExpiryBacklog>();
}

interface Token {
  /** `null` while the name is being expired. */
  id: string | null;
  /** Used only to decide when to renew the token, so a wrong clock costs an early miss at worst. */
  expiresAt: number | null;
}

// How long a name stays uncacheable if the process that is expiring it dies half way.
const SUSPENSION = 10_000;
const CALLS_AT_ONCE = 16;
const CLAIM_ATTEMPTS = 3;
const REPEATS_AT_ONCE = 256;

/**
 * In a shared store each name has a random token, and deleting it invalidates its entries. For a store in this
 * process the cache's clock sees every expiry, so a token is just a tick, and nothing fails.
 */
export class ExpiryTracker {
  readonly log: LogKeeper;
  /** What the store has failed to expire. */
  readonly backlog: ExpiryBacklog;
  readonly #keyOf = memoize((name) => storeKey(`${this.namespace}t:`, name));
  readonly #retry = new Retry({
    isNeeded: () => !this.backlog.isEmpty,
    attempt: () => this.#repeat(),
    delays: [50, 1000],
  });

  constructor(
    private readonly store: Store,
    private readonly namespace: string,
    readonly place: Place,
  ) {
    this.backlog = getOrInsert(place.backlogs, store.name, () => new ExpiryBacklog());
    this.log = new LogKeeper(store, `${namespace}log`);
  }

  /** The tokens that the names have now. One that this process has yet to delete counts as missing. */
  async tokens(names: readonly string[]): Promise<TokenSet> {
    // Asked before the read, as a retry may delete a token and leave the backlog while that is under way.
    const visible = names.filter((name) => !this.place.clock.suspended.has(name) && !this.isPending([name]));
    const found = await this.#read(visible);
    return tokenSetOf(visible, (index) => metaOf<Token>(found[index], Kind.token)?.id);
  }

  async takeSnapshot(): Promise<ExpirySnapshot> {
    if (this.store.isLocal) return { tick: currentTick() };
    return { tick: currentTick(), log: await this.log.ensure(await this.log.read()) };
  }

  /**
   * The token set for an entry that is to live `ttl` milliseconds. There is none if one of the names may have been
   * expired since the snapshot, or is being expired now. Tokens are made only here, so a URL that is never stored
   * leaves nothing in the store.
   */
  async acquireTokens(
    names: readonly string[],
    ttl: number,
    snapshot?: ExpirySnapshot,
  ): Promise<TokenSet | undefined> {
    if (this.store.isLocal) {
      const untouched = this.place.clock.lastExpiry(names) <= (snapshot?.tick ?? currentTick());
      return untouched || names.length === 0 ? tokenSetOf(names, () => String(currentTick())) : undefined;
    }
    if (this.isPending([EVERYTHING, ...names])) return undefined;
    const found = await this.#read(names);
    const ids = await mapLimit([...names.entries()], CALLS_AT_ONCE, ([index, name]) =>
      this.#claim(name, found[index], ttl),
    );
    if (ids.includes(undefined)) return undefined;
    const tokenSet = tokenSetOf(names, (index) => ids[index]);
    // A token that is unchanged since the snapshot proves that its name was not expired. The rest need the log.
    const unproven = names.filter((name) => snapshot && snapshot.tokens?.[name] !== tokenSet[name]);
    if (unproven.length === 0) return tokenSet;
    return provesUntouched(snapshot?.log, logIn(await this.log.read()), unproven) ? tokenSet : undefined;
  }

  /** Whether every token in the set is still valid. `current` has tokens that were just read, to save a read. */
  async holds(tokenSet: TokenSet, current: TokenSet = {}): Promise<boolean> {
    const names = Object.keys(tokenSet);
    if (this.store.isLocal)
      return names.every((name) => this.place.clock.lastExpiry([name]) <= Number(tokenSet[name]));
    const others = await this.tokens(names.filter((name) => !(name in current)));
    return names.every((name) => (current[name] ?? others[name]) === tokenSet[name]);
  }

  /** Whether another process may have expired one of the names since a snapshot, or a `performance.now()` time. */
  async mayHaveExpired(names: readonly string[], since: ExpirySnapshot | number): Promise<boolean> {
    if (this.store.isLocal) return false;
    if (typeof since === 'number') return this.log.mayHaveExpiredAfter(since, names);
    return !provesUntouched(since.log, logIn(await this.log.read()), names);
  }

  /**
   * Invalidates the names' entries, and issues no tokens for new ones until `expire` is called. Returns `false` if the
   * store refuses writes, in which case the entries are invalidated but new ones are not blocked.
   */
  async suspend(names: readonly string[]): Promise<boolean> {
    return this.store.isLocal || this.#suspend(names).catch((error) => this.#postpone(names, error));
  }

  async expire(names: readonly string[]): Promise<void> {
    if (!this.store.isLocal) await this.remember(names, () => this.#expire(names));
  }

  /** Runs `work`, which expires or deletes `items`. If it fails, they go into the backlog to be retried. */
  async remember<T>(items: readonly string[], work: () => Promise<T>): Promise<T> {
    if (this.store.isLocal) return work();
    const { failures } = this.backlog;
    const result = await work().catch((error) => this.#postpone(items, error));
    this.backlog.remove(items, failures);
    return result;
  }

  /** Whether an expiry of any of these names or keys has failed, and has not been repeated yet. */
  isPending(items: readonly string[]): boolean {
    if (this.backlog.isEmpty) return false;
    // The cache that was making the retries may have been closed.
    this.#keepRetrying();
    return items.some((item) => this.backlog.has(item));
  }

  /** Stops repeating expiries, until the next call. */
  close(): void {
    this.#retry.stop();
  }

  #postpone(items: readonly string[], error: unknown): never {
    this.backlog.add(items);
    this.#keepRetrying();
    throw error;
  }

  #keepRetrying(): void {
    if (!this.backlog.retry?.isRunning) (this.backlog.retry = this.#retry).start();
  }

  /** Retries the backlog in batches, so that another failure does not lose the progress made so far. */
  async #repeat(): Promise<void> {
    const { backlog } = this;
    const { failures } = backlog;
    const items = backlog.has(EVERYTHING) ? [EVERYTHING] : backlog.items();
    // Read first: while the store is known to be down, a read fails without calling `onError`, unlike a write.
    await this.log.read();
    for (let start = 0; start < items.length; start += REPEATS_AT_ONCE) {
      const part = items.slice(start, start + REPEATS_AT_ONCE);
      await this.#redo(part);
      await backlog.tellPeers(part);
      backlog.remove(part, failures);
    }
  }

  async #redo(items: readonly string[]): Promise<void> {
    if (items.includes(EVERYTHING)) return this.#expire(ROOT_NAMES).then(() => this.store.clear());
    const isKey = (item: string): boolean => item.startsWith(this.namespace);
    const names = items.filter((item) => !isKey(item));
    if (tagsAmong(names).length > 0) await this.#suspend(names);
    if (names.length > 0) await this.#expire(names);
    await mapLimit(items.filter(isKey), CALLS_AT_ONCE, (key) => this.#removeAgain(key));
  }

  /** It takes the key's turn, or it could overtake a new write. A key that has been written has left the backlog. */
  async #removeAgain(key: string): Promise<void> {
    const turn = this.place.order.take('update', key);
    try {
      await turn.wait(this.store.breaker, async () => this.backlog.has(key) && this.store.remove(key));
    } finally {
      turn.end();
    }
  }

  /**
   * Appends to the log before deleting the tokens. A render that reads the log too early to see the expiry
   * then already holds a token that is about to be deleted.
   */
  async #expire(names: readonly string[]): Promise<void> {
    await this.log.append(names);
    await mapLimit(names, CALLS_AT_ONCE, (name) => this.store.remove(this.#keyOf(name)));
  }

  async #suspend(names: readonly string[]): Promise<boolean> {
    await this.log.append(names);
    const token: Token = { id: null, expiresAt: null };
    let takesWrites = true;
    const suspend = async (name: string): Promise<void> => {
      const key = this.#keyOf(name);
      const record = encodeRecord(key, Kind.token, token);
      if (takesWrites && (await orIfDown(this.store.write(key, record, SUSPENSION), false))) return;
      takesWrites = false;
      await this.store.remove(key);
    };
    // The first is written alone, so that a full store has one write to refuse, and not one for each name.
    for (const part of [names.slice(0, 1), names.slice(1)]) await mapLimit(part, CALLS_AT_ONCE, suspend);
    return takesWrites;
  }

  async #read(names: readonly string[]): Promise<(Stored | undefined)[]> {
    return names.length === 0 ? [] : this.store.read(names.map((name) => this.#keyOf(name)));
  }

  /**
   * Returns the name's token, created or renewed to outlive the entry. The write is a compare-and-swap, so it
   * cannot restore a token that was just deleted.
   */
  async #claim(name: string, first: Stored | undefined, ttl: number): Promise<string | undefined> {
    const key = this.#keyOf(name);
    let stored = first;
    for (let attempt = 0; attempt < CLAIM_ATTEMPTS; attempt++) {
      const token = metaOf<Token>(stored, Kind.token);
      if (token?.id === null) return undefined;
      if (token && (token.expiresAt ?? Infinity) >= Date.now() + ttl) return token.id;
      // Twice as long, so that most entries need no renewal. JSON writes Infinity as null.
      const next = { id: token?.id ?? uniqueId(), expiresAt: Date.now() + 2 * ttl + 1000 };
      const record = encodeRecord(key, Kind.token, next);
      if (await this.store.swap(key, stored?.raw, record, 2 * ttl + 1000)) return next.id;
      [stored] = await this.#read([name]);
    }
    return undefined;
  }
}
