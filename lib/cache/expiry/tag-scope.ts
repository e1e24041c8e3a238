// Follows a request or a computation through its async calls, to learn which tags its result depends on,
// and whether one of them has been expired since it began.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/state';
import type { Reason, Refusal } from '../../observe/reasons';
import { currentTick } from './expiry-clock';
import type { ExpiryTracker } from './expiry-tracker';
import { isTableTag, MAX_TAGS, tagName } from './names';

/** Asks a shared store whether another process may have expired one of the names since some moment. */
type ExpiryCheck = (names: readonly string[]) => Promise<boolean>;

// A timer or a connection that a request sets up inherits its scope, so a scope has to lapse at some point.
const MAX_AGE = 60_000;
const MAX_SOURCES = 100;
const MAX_CAUSES = 10;

const state = processWide('scopes', () => ({
  storage: new AsyncLocalStorage<TagScope>(),
  // AsyncLocalStorage slows every promise in the process, so it is enabled only when the first tagged value is used. A
  // scope that began earlier cannot tell which tags it used, so it takes what is collected here.
  usedAnywhere: undefined as TagScope | undefined,
  /** The renders under way that began before the first tagged value, oldest first. */
  unfollowed: new Set<TagScope>(),
}));

/**
 * Reads that may serve several requests at once. Prisma and DataLoader merge look-ups into one query, which runs in
 * the first request's context. So what such a query read counts for every scope that was under way.
 */
const batches = processWide('batches', () => ({
  count: 0,
  /** The number of the last batch that read each tag, or that gave each reason. */
  tags: new Map<string, number>(),
  refusals: new Map<Reason, { count: number; cause?: string | undefined }>(),
}));

export const isFollowing = (): boolean => state.usedAnywhere !== undefined;

/** Follows every scope from now on. Returns the scope that stands for those which began earlier. */
export const startFollowing = (): TagScope => (state.usedAnywhere ??= new TagScope(currentTick(), true));

/**
 * Collects what one page or value is made from. A timer or a pooled connection may keep it for ever, so it holds
 * nothing of its request once the render has ended.
 */
export class TagScope {
  /** The tick at which the scope began. A later expiry may have made the data that it read out of date. */
  readonly tick: number;
  /** When it began, on the clock of `performance.now()`. */
  readonly began = performance.now();
  /** The scope in which this one was started. */
  parent: TagScope | undefined;
  /** What the parent is not told: what this scope reads, or also what it writes. */
  hides: 'reads' | 'all' | undefined;
  /** Once this has ended, whatever still runs in the scope is no longer part of its work. */
  output: WeakRef<{ readonly writableEnded: boolean }> | undefined;
  /** The tables that were read before `watch`. Absent until then. */
  earlyTables: readonly string[] | undefined;
  /** Hears of the first write after the result has been stored. */
  onLateWrite: ((cause: string) => void) | undefined;
  readonly #followed: boolean;
  #lastBatch = batches.count;
  #tags: Set<string> | undefined;
  #refusal: Refusal | undefined;
  #check: ExpiryCheck | undefined;
  /** For each value read from a shared store before `watch`, a function that checks that it is still valid. */
  #sources: (() => Promise<boolean>)[] | undefined;
  /** The ticks of the scope's own expiries. What it stores after one of them is assumed to be up to date. */
  #ownExpiries: Map<string, number> | undefined;

  constructor(tick = currentTick(), followed = isFollowing()) {
    this.tick = tick;
    this.#followed = followed;
  }

  get hasEnded(): boolean {
    return this.output !== undefined && (this.output.deref()?.writableEnded ?? true);
  }

  get hasLapsed(): boolean {
    return performance.now() - this.began > MAX_AGE;
  }

  get root(): TagScope {
    return this.parent?.root ?? this;
  }

  /** A job that a request once started is in its scope for ever, and must not tag other requests' pages. */
  get #isJob(): boolean {
    return this.root.hasEnded && this.root.hasLapsed && this.hasLapsed;
  }

  /** The tags go to the parent at once, because it may catch an error and never get this scope's result. */
  add(tags: readonly string[], mayBeBatch = false): void {
    for (const tag of tags) {
      this.#tags ??= new Set();
      if (this.#tags.size <= MAX_TAGS) this.#tags.add(tag);
    }
    if (!this.hides) this.parent?.add(tags);
    if (!mayBeBatch || this.#isJob) return;
    if (batches.tags.size > MAX_TAGS) {
      // The scopes under way can no longer learn their tags.
      batches.tags.clear();
      batches.refusals.set('too-many-tags', { count: ++batches.count });
    }
    batches.count++;
    for (const tag of tags) batches.tags.set(tag, batches.count);
  }

  /** Keeps the result from being stored, because of something that it read. */
  refuse(reason: Reason, cause?: string, mayBeBatch = false): void {
    this.#noteRefusal(reason, cause);
    if (!this.hides) this.parent?.refuse(reason, cause);
    if (mayBeBatch && !this.#isJob) batches.refusals.set(reason, { count: ++batches.count, cause });
  }

  /** A hit would skip a write, unless it comes ahead of the look-up. */
  noteWrite(cause: string): void {
    if (this.earlyTables) this.#noteRefusal('database-write', cause);
    const { onLateWrite } = this;
    this.onLateWrite = undefined;
    if (onLateWrite && !this.hasLapsed) onLateWrite(cause);
    if (this.hides !== 'all') this.parent?.noteWrite(cause);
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
    this.#catchUp();
    return this.#tags ? [...this.#tags] : [];
  }

  get refusal(): Refusal | undefined {
    this.#catchUp();
    return this.#refusal;
  }

  /** Takes on all that another scope's result depends on. */
  inherit(other: TagScope): void {
    this.add(other.collect());
    // Not its private field: it may belong to another copy of the package.
    const { refusal } = other;
    if (refusal) this.refuse(refusal.reason, refusal.causes[0]);
  }

  /** Records the start of the render or the computation. Call `unwatch` at its end. */
  watch(check: ExpiryCheck | undefined): void {
    this.earlyTables ??= this.collect().filter(isTableTag);
    this.#check ??= check;
    if (!this.#followed) state.unfollowed.add(this);
  }

  unwatch(): void {
    this.#check = undefined;
    if (!this.#followed) state.unfollowed.delete(this);
  }

  /** Tells the page how to check a tagged value that it has been given from a shared store. */
  noteSource(isCurrent: () => Promise<boolean>): void {
    if (this.earlyTables) return;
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
  async predates(tracker: ExpiryTracker, names: readonly string[]): Promise<boolean> {
    if (this.hasEnded || this.hasLapsed) return false;
    const own = this.#ownExpiries;
    if (names.some((name) => tracker.place.clock.lastExpiry([name]) > (own?.get(name) ?? this.tick)))
      return true;
    const others = names.filter((name) => !own?.has(name));
    const check = this.#check ?? ((unsure) => tracker.mayHaveExpired(unsure, this.began));
    if (others.length > 0 && (await check(others).catch(() => true))) return true;
    return (await this.parent?.predates(tracker, names)) ?? false;
  }

  #noteRefusal(reason: Reason, cause: string | undefined): void {
    const first = (this.#refusal ??= { reason, causes: [] });
    if (first.reason !== reason || cause === undefined || first.causes.includes(cause)) return;
    first.causes = [...first.causes, cause].slice(0, MAX_CAUSES);
  }

  /** Takes on what was read in another context, and may have been read for this scope. */
  #catchUp(): void {
    if (!this.#followed && state.usedAnywhere) this.inherit(state.usedAnywhere);
    const since = this.#lastBatch;
    if (since === batches.count) return;
    this.#lastBatch = batches.count;
    for (const [tag, count] of batches.tags) if (count > since) this.add([tag]);
    for (const [reason, { count, cause }] of batches.refusals) if (count > since) this.refuse(reason, cause);
  }
}

/** The scope that the calling code is known to run in. A background job has none. */
export const ownScope = (): TagScope | undefined => state.storage.getStore();

/** The caller's scope. If that is unknown, the oldest running scope that the caller could belong to. */
export const currentScope = (): TagScope | undefined => ownScope() ?? state.unfollowed.values().next().value;

/** Passes tags on to the page or value that the caller is part of. */
export function noteTags(tags: readonly string[]): void {
  if (tags.length === 0) return;
  startFollowing().add(tags);
  ownScope()?.add(tags);
}

/**
 * Whether a value must not be stored, because one of its tags was expired after its request began. It may be
 * built from anything that the request has loaded. Call this after acquiring the value's tokens.
 */
export async function isOutdated(tracker: ExpiryTracker, tags: readonly string[]): Promise<boolean> {
  return tags.length > 0 && ((await currentScope()?.predates(tracker, tags.map(tagName))) ?? false);
}
