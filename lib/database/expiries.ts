// Expires the tags of committed writes: at once in this process, and in merged rounds in shared stores and CDNs.
import { purgeInBackground, warnIfUnshared, type CacheCore } from '../cache/core/core';
import { announce, expireTagNames } from '../cache/expire';
import { isTableTag, tableOf, tableTag, tagName } from '../cache/expiry/names';
import { heldResponses } from '../cache/expiry/request-scope';
import { allCores, openCores } from '../cache/registry';
import { clearTimeout, setTimeout, tracked } from '../common/async';
import { CacheError, messageOf } from '../common/errors';
import { countTableExpiry } from '../observe/stats';

/** The least time from one round to the next, unless a response is waiting. */
const MERGE_FOR = 250;
/** When a write whose outcome is unknown is expired again. */
const UNCERTAIN_REPEATS = [250, 500, 1000, 2000, 4000, 8000, 16_000, 32_000, 60_000];
/** With more parts of tables than this in one round, their whole tables are expired. */
const MAX_PARTS = 50;

/** Passes an error to the default cache's `onError`. */
export function report(error: unknown): void {
  allCores()[0]?.report(error);
}

/** The expiries that go to the stores together. */
class Round {
  readonly tags = new Set<string>();
  readonly done: Promise<void>;
  /** Until these are called, this process treats the tags as expired at every moment. */
  readonly #resumes: (() => void)[] = [];
  #parts = 0;
  #finish!: () => void;

  constructor() {
    this.done = tracked(new Promise((resolve) => (this.#finish = resolve)));
  }

  add(given: readonly string[], cores: readonly CacheCore[]): void {
    const tags = given.map((tag) => this.#narrowest(tag));
    const added = tags.filter((tag) => !this.tags.has(tag)).map(tagName);
    for (const tag of tags) this.tags.add(tag);
    for (const { isLocal, clock } of cores) {
      if (isLocal) clock.expire(tags.map(tagName));
      else if (added.length > 0) this.#resumes.push(clock.suspend(added));
    }
  }

  /** Never rejects. What a store has failed to expire stays in its backlog, which hides those entries too. */
  async send(): Promise<void> {
    const [tags, cores] = [[...this.tags], openCores()];
    const names = tags.map(tagName);
    const shared = cores.filter(({ isLocal }) => !isLocal);
    warnIfUnshared(cores);
    for (const table of new Set(tags.filter(isTableTag).map(tableOf))) countTableExpiry(table);
    try {
      await expireTagNames(shared, names);
      announce('tags', tags);
    } catch (cause) {
      for (const { cdn } of cores) cdn?.purgeAfterOutage(names);
      const message = `cachepage: a write could not expire its tables: ${messageOf(cause)}`;
      report(new CacheError('CACHEPAGE_STORE_FAILED', message, { cause }));
    }
    purgeInBackground(cores, names);
    for (const resume of this.#resumes) resume();
    this.#finish();
  }

  #narrowest(tag: string): string {
    const isNewPart = isTableTag(tag) && tag.includes('#') && !this.tags.has(tag);
    return isNewPart && ++this.#parts > MAX_PARTS ? tableTag(tableOf(tag)) : tag;
  }
}

export class Expiries {
  readonly #replicaLag: number;
  #next: Round | undefined;
  /** The tags of the next round that a replica may not have caught up with. */
  #lagging = new Set<string>();
  #isSending = false;
  /** Set while later writes are being merged. */
  #pause: NodeJS.Timeout | undefined;
  /** The timers that repeat each uncertain tag. */
  readonly #repeats = new Map<string, NodeJS.Timeout>();

  /** `replicaLag` is in milliseconds. */
  constructor({ replicaLag = 0 }: { replicaLag?: number | undefined } = {}) {
    this.#replicaLag = replicaLag;
    heldResponses.listeners.add(this.#sendIfDue);
  }

  /** This process serves none of the old entries from now on. Resolves when no other does, and never rejects. */
  expire(tags: readonly string[]): Promise<void> {
    return tags.length === 0 ? Promise.resolve() : this.#expire(tags, this.#replicaLag > 0);
  }

  /** For a write that may still land, as after a timeout. The repeats keep no process alive. */
  expireUncertain(tags: readonly string[]): Promise<void> {
    for (const tag of tags) this.#repeat(tag, 0);
    return this.expire(tags);
  }

  /** What has been expired already still reaches the stores. */
  stop(): void {
    heldResponses.listeners.delete(this.#sendIfDue);
    for (const timer of this.#repeats.values()) clearTimeout(timer);
    this.#repeats.clear();
  }

  #expire(tags: readonly string[], lags: boolean): Promise<void> {
    const [round, cores] = [(this.#next ??= new Round()), openCores()];
    round.add(tags, cores);
    if (lags) for (const tag of tags) this.#lagging.add(tag);
    // A script must not exit before its last round.
    this.#pause?.ref();
    this.#sendIfDue();
    return cores.every(({ isLocal }) => isLocal) ? Promise.resolve() : round.done;
  }

  readonly #sendIfDue = (): void => {
    const round = this.#next;
    if (!round || this.#isSending || (this.#pause && heldResponses.count === 0)) return;
    const lagging = [...this.#lagging];
    [this.#next, this.#lagging, this.#isSending] = [undefined, new Set(), true];
    if (lagging.length > 0) setTimeout(() => void this.#expire(lagging, false), this.#replicaLag);
    clearTimeout(this.#pause);
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      this.#sendIfDue();
    }, MERGE_FOR).unref();
    void round.send().then(() => {
      this.#isSending = false;
      this.#sendIfDue();
    });
  };

  #repeat(tag: string, step: number): void {
    clearTimeout(this.#repeats.get(tag));
    const at = UNCERTAIN_REPEATS[step];
    if (at === undefined) return void this.#repeats.delete(tag);
    const again = (): void => {
      void this.expire([tag]);
      this.#repeat(tag, step + 1);
    };
    this.#repeats.set(tag, setTimeout(again, at - (UNCERTAIN_REPEATS[step - 1] ?? 0)).unref());
  }
}
