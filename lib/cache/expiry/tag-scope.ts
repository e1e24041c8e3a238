// Follows a request or a computation through its async calls, to learn which tags its result depends on,
// and whether one of them has been expired since it began.
import { AsyncLocalStorage } from 'node:async_hooks';
import { without } from '../../common/collections';
import { processWide } from '../../common/process-wide';
import { currentTick, type ExpiryClock } from './expiry-clock';
import type { ExpiryTracker } from './expiry-tracker';
import { tagName } from './names';
import { MAX_TAGS } from './tags';

/** Asks a shared store whether another process may have expired one of the names since some moment. */
export type ExpiryCheck = (names: readonly string[]) => Promise<boolean>;

/** Where a value is to be stored. */
interface Place {
  core: { clock: ExpiryClock };
  shard: { tracker: ExpiryTracker };
}

// A timer or a connection that a request sets up inherits its scope, so a scope has to lapse at some point.
const MAX_AGE = 60_000;
const MAX_SOURCES = 100;

const state = processWide('scopes', () => ({
  storage: new AsyncLocalStorage<TagScope>(),
  // AsyncLocalStorage slows every promise in the process, so it is enabled only when the first tagged value is used. A
  // scope that began earlier cannot tell which tags it used, so it takes all the tags collected here.
  usedAnywhere: undefined as TagScope | undefined,
  /** The renders under way that began before the first tagged value, oldest first. */
  unfollowed: new Set<TagScope>(),
}));

export const isFollowing = (): boolean => state.usedAnywhere !== undefined;

/** Collects the tags of the values and fragments that one page or value is made from. */
export class TagScope {
  /** The tick at which the scope began. A later expiry may have made the data that it read out of date. */
  readonly tick: number;
  /** The scope in which a computation was started. */
  parent: TagScope | undefined;
  /** Once this has ended, whatever still runs in the scope is no longer part of its work. */
  output: { readonly writableEnded: boolean } | undefined;
  readonly #followed: boolean;
  readonly #began = performance.now();
  #tags: Set<string> | undefined;
  #check: ExpiryCheck | undefined;
  /** For each value read from a shared store before `watch`, a function that checks that it is still valid. */
  #sources: (() => Promise<boolean>)[] | undefined;
  #isWatched = false;
  /** The ticks of the scope's own expiries. What it stores after one of them is assumed to be up to date. */
  #ownExpiries: Map<string, number> | undefined;

  constructor(tick = currentTick(), followed = isFollowing()) {
    this.tick = tick;
    this.#followed = followed;
  }

  add(tags: Iterable<string>): void {
    for (const tag of tags) {
      this.#tags ??= new Set();
      if (this.#tags.size <= MAX_TAGS) this.#tags.add(tag);
    }
  }

  run<T>(work: () => T): T {
    return this.#followed ? state.storage.run(this, work) : work();
  }

  /** Makes this the scope of the current call, and of all that it starts. */
  enter(): void {
    state.storage.enterWith(this);
  }

  /** Returns the tags. If there are more than `MAX_TAGS`, some were dropped, and the result must not be stored. */
  collect(): string[] {
    if (!this.#followed && state.usedAnywhere) this.add(state.usedAnywhere.list());
    return this.list();
  }

  list(): string[] {
    return this.#tags ? [...this.#tags] : [];
  }

  /** Records the start of the render or the computation. Call `unwatch` at its end. */
  watch(check: ExpiryCheck | undefined): void {
    this.#isWatched = true;
    this.#check ??= check;
    if (!this.#followed) state.unfollowed.add(this);
  }

  unwatch(): void {
    if (!this.#followed)
      state.unfollowed = without(state.unfollowed, this as TagScope, () => new Set<TagScope>());
  }

  noteSource(isCurrent: () => Promise<boolean>): void {
    if (this.#isWatched) return;
    if ((this.#sources ??= []).length < MAX_SOURCES) this.#sources.push(isCurrent);
  }

  /** Whether the values that were read ahead of the look-up are still current. Absent if there were none. */
  checkSources(): Promise<boolean> | undefined {
    const answers = this.#sources?.map((isCurrent) => isCurrent().catch(() => false));
    return answers && Promise.all(answers).then((all) => all.every(Boolean));
  }

  noteExpiry(names: readonly string[]): void {
    this.#ownExpiries ??= new Map();
    for (const name of names)
      if (this.#ownExpiries.size <= MAX_TAGS) this.#ownExpiries.set(name, currentTick());
    this.parent?.noteExpiry(names);
  }

  /** Whether one of the names may have been expired since this scope began, or one around it. */
  async predates(place: Place, names: readonly string[]): Promise<boolean> {
    if (this.output?.writableEnded || performance.now() - this.#began > MAX_AGE) return false;
    const own = this.#ownExpiries;
    if (names.some((name) => place.core.clock.lastExpiry([name]) > (own?.get(name) ?? this.tick)))
      return true;
    const others = names.filter((name) => !own?.has(name));
    const check = this.#check ?? ((unsure) => place.shard.tracker.mayHaveExpired(unsure, this.#began));
    if (others.length > 0 && (await check(others).catch(() => true))) return true;
    return (await this.parent?.predates(place, names)) ?? false;
  }
}

/** The caller's scope. If that is unknown, the oldest running scope that the caller could belong to. */
export function currentScope(): TagScope | undefined {
  return state.storage.getStore() ?? state.unfollowed.values().next().value;
}

/** Passes tags on to the page or value that the caller is part of. */
export function noteTags(tags: readonly string[]): void {
  if (tags.length === 0) return;
  (state.usedAnywhere ??= new TagScope()).add(tags);
  state.storage.getStore()?.add(tags);
}

/** Lets the caller store under tags that it has expired itself. */
export function noteExpiry(names: readonly string[]): void {
  state.storage.getStore()?.noteExpiry(names);
}

/** Tells the caller's page how to check a tagged value that it has been given from a shared store. */
export function noteSource(isCurrent: () => Promise<boolean>): void {
  state.storage.getStore()?.noteSource(isCurrent);
}

/**
 * Whether a value must not be stored, because one of its tags was expired after its request began. It may be
 * built from anything that the request has loaded. Call this after acquiring the value's tokens.
 */
export async function isOutdated(place: Place, tags: readonly string[]): Promise<boolean> {
  return tags.length > 0 && ((await currentScope()?.predates(place, tags.map(tagName))) ?? false);
}
