// Lets equal requests that miss wait for a single render. They do not get its response: each looks the page up again.
import { setTimeout as sleep } from 'node:timers/promises';
import { lockKey } from '../../cache/config/keys';
import { lastLogged } from '../../cache/expiry/expiry-log';
import { tryLock, type Release } from '../../cache/store/lock';
import { orIfDown } from '../../cache/store/store';
import { tracked, type MaybePromise } from '../../common/async';
import { processWide, remembered } from '../../common/state';
import { varyValues } from '../../http/vary';
import { consequencesOf, type Reason } from '../../observe/reasons';
import { BackOff } from '../model/back-off';
import { namesOf } from '../model/key';
import type { Page } from '../model/page';
import { hasUnkeyedIdentity } from '../model/visitor';
import type { Lookup } from '../store/page-store';
import type { PageRequest } from './page-request';

/** What a waiting request does next: `again` repeats the look-up, and `alone` renders without further waiting. */
export type WaitResult = 'again' | 'alone';

/** `failed` is a 408, a 429 or a 5xx that is not kept. `handed-over` means that another layer has taken the request. */
export type RenderResult = 'stored' | 'failed' | 'handed-over' | Reason;

interface PendingRender {
  name: string;
  /** On the clock of `performance.now()`. */
  deadline: number;
  waiting: ((result: WaitResult) => void)[];
}

// An uncached page that varies needs two waits: one to learn its Vary, and one for the right variant. An
// expiry during either adds a third.
const MAX_WAITS = 3;
const LEASE_POLL = 25;
const UNCACHEABLE_FOR = 120_000;

/** For each cache, the renders under way, and the pages that are not worth waiting for. */
export const rendersOf = processWide('pending renders', () =>
  remembered(() => ({
    pending: new Map<string, PendingRender>(),
    uncacheable: new BackOff(UNCACHEABLE_FOR, UNCACHEABLE_FOR),
  })),
);

/** Coalesces one request with equal ones: by a pending render in this process, and by a lease across processes. */
export class Coalescer {
  readonly #request: PageRequest;
  readonly #renders: ReturnType<typeof rendersOf>;
  #waits = 0;
  #deadline: number | undefined;
  #own: PendingRender | undefined;
  #release: Release | undefined;

  constructor(request: PageRequest) {
    this.#request = request;
    this.#renders = rendersOf(request.key.core);
  }

  get hasWaited(): boolean {
    return this.#deadline !== undefined;
  }

  isUncacheable(lookup: Lookup): boolean {
    return this.#renders.uncacheable.isPaused(this.#audience(lookup));
  }

  /** Waits for another request's render, or registers this one for others to wait for. */
  take(lookup: Lookup, page: Page | undefined, mayLead: boolean): MaybePromise<WaitResult> {
    if (performance.now() >= (this.#deadline ?? Infinity) || this.isUncacheable(lookup)) return 'alone';
    const name = this.#nameOf(lookup, page);
    const pending = this.#own ? undefined : this.#find(name);
    if (pending) return ++this.#waits > MAX_WAITS ? 'alone' : this.#waitFor(pending);
    if (!mayLead) return 'alone';

    if (!this.#own) this.#lead(name);
    // A page that has never been stored may be uncacheable, and its lease would cost the store a write.
    if (!this.#request.store.shardOf || !lookup.predecessor || (lookup.page && !page)) return 'alone';
    return this.#lease(lookup, name).then((granted) => {
      if (granted) return 'alone';
      this.#startWaiting();
      return sleep(LEASE_POLL, 'again');
    });
  }

  /** Runs `refresh`, unless some process is already rendering the page. `refresh` returns whether it stored it. */
  async refreshOnce(lookup: Lookup, page: Page, refresh: () => Promise<boolean>): Promise<void> {
    const name = this.#nameOf(lookup, page);
    if (this.#find(name)) return;
    this.#lead(name);
    try {
      if (await tracked(this.#lease(lookup, name).then((granted) => granted && refresh())))
        this.#release = undefined;
    } finally {
      this.leave('again');
    }
  }

  /** Wakes the waiting requests, and remembers for later ones whether the page was cacheable. */
  conclude(lookup: Lookup | undefined, result: RenderResult): void {
    const stored = result === 'stored';
    const waiting = result === 'failed' ? 'render' : consequencesOf(result).waiting;
    if (lookup && !waiting) this.#renders.uncacheable[stored ? 'reset' : 'pause'](this.#audience(lookup));
    // After a save the lease is left to lapse, so that a process which still sees the old page waits.
    if (stored) this.#release = undefined;
    this.leave(stored || result === 'handed-over' || waiting === 'retry' ? 'again' : 'alone');
  }

  leave(result: WaitResult): void {
    const own = this.#own;
    if (this.#release) void tracked(this.#release());
    this.#own = this.#release = undefined;
    if (!own) return;
    if (this.#renders.pending.get(own.name) === own) this.#renders.pending.delete(own.name);
    // The latest waiter goes first. If an expiry invalidated this render, it is the likeliest to have come after that.
    for (const wake of own.waiting.reverse()) wake(result);
  }

  #find(name: string): PendingRender | undefined {
    const pending = this.#renders.pending.get(name);
    return pending && performance.now() < pending.deadline ? pending : undefined;
  }

  #lead(name: string): void {
    this.#own = { name, deadline: performance.now() + this.#request.settings.maxWait, waiting: [] };
    this.#renders.pending.set(name, this.#own);
  }

  #startWaiting(): number {
    return (this.#deadline ??= performance.now() + this.#request.settings.maxWait);
  }

  #waitFor({ deadline, waiting }: PendingRender): Promise<WaitResult> {
    const delay = Math.min(this.#startWaiting(), deadline) - performance.now();
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, delay, 'alone');
      waiting.push((result) => {
        clearTimeout(timer);
        resolve(result);
      });
    });
  }

  /** Takes the lease, and returns whether this process may render. It may also render if the store fails. */
  async #lease(lookup: Lookup, name: string): Promise<boolean> {
    const { store, key, settings } = this.#request;
    const lease = lockKey('lease', `${name} ${lookup.predecessor?.id}`);
    const asked = store.shardOf && tryLock(store.shardOf(key).store, lease, settings.maxWait);
    const release = asked ? await orIfDown(asked, 'unknown' as const) : 'unknown';
    if (release !== 'unknown') this.#release = release;
    return release !== undefined;
  }

  /** A page may be uncacheable for identified visitors, and yet cacheable for the others. */
  #audience({ variant }: Lookup): string {
    const { visitor, key } = this.#request;
    return `${hasUnkeyedIdentity(visitor) ? 'i' : 'a'}${variant.length}:${variant}${key.id}`;
  }

  /** The coalescing key. Requests share it if they are likely to get the same page, with no expiry between them. */
  #nameOf(lookup: Lookup, page: Page | undefined): string {
    const { req, key, tags, visitor } = this.#request;
    const isShared = page !== undefined || !hasUnkeyedIdentity(visitor);
    const who = isShared ? '' : varyValues(visitor.uncovered, req.headers) + visitor.principal;
    const [{ clock }, { log }] = [key.core, lookup.snapshot];
    const names = log || !clock.isQuietSince(0) ? namesOf(key.url, page?.tags ?? tags) : [];
    const generation = log ? lastLogged(log, names) : clock.lastExpiry(names);
    return `${generation} ${who.length}:${who}${lookup.variant.length}:${lookup.variant}${key.id}`;
  }
}
