// The purges that one cache owes one CDN. It sends them in batches, one call at a time and within the rate.
//
// A response that was on its way to the CDN during a purge can land after it. So each label is sent again,
// a little after its first purge has succeeded.
import { allOrThrow, noop, tracked } from '../common/async';
import { getOrInsert, processWide } from '../common/state';
import { cdnStats } from '../observe/stats';
import { callProvider, purgeFailure, RateLimited, type Provider } from './provider';

const MAX_LABELS = 2000;

/** A set that cannot outgrow its limit. Too many labels are replaced by the root label, which every page has. */
export class LabelSet extends Set<string> {
  constructor(readonly root: string) {
    super();
  }

  addAll(labels: readonly string[]): void {
    for (const label of labels) {
      if (this.has(this.root)) return;
      const isFull = this.size >= MAX_LABELS && !this.has(label);
      if (isFull || label === this.root) this.clear();
      this.add(isFull ? this.root : label);
    }
  }

  /** Empties the set, and returns what it held. */
  take(): string[] {
    const taken = [...this];
    this.clear();
    return taken;
  }
}

// Times are in milliseconds. Purges within one `BATCH_WINDOW` share a request.
const BATCH_WINDOW = 10;
const FIRST_RETRY = 250;
const SLOWEST_RETRY = 30_000;
const LONGEST_PAUSE = 3_600_000;

// A token bucket is kept as the time from which it has been filling. Caches that purge one service or zone share it.
const buckets = processWide('cdn refills', () => new Map<string, { emptyAt: number }>());

interface QueueOptions {
  /** The label that every page of the cache has. */
  root: string;
  /** The label of the pages whose own labels did not fit. It goes into every call. */
  catchAll: string;
  /** Milliseconds between a label's first purge and its second. */
  repeatAfter: number;
  /** The queue of the CDN that is next further from the app. */
  next: PurgeQueue | undefined;
  report: (error: unknown) => void;
}

/** One promise for all the callers who wait for the same labels, so that their number costs no memory here. */
class Waiters {
  resolve!: () => void;
  reject!: (error: unknown) => void;
  readonly promise = new Promise<void>((resolve, reject) => Object.assign(this, { resolve, reject }));
}

export class PurgeQueue {
  readonly #provider: Provider;
  readonly #options: QueueOptions;
  readonly #bucket: { emptyAt: number };
  /** Labels that await their first purge. */
  readonly #first: LabelSet;
  /** Labels whose second purge is due at `#repeatAt`, and those that were purged too late to join them. */
  readonly #second: LabelSet;
  readonly #secondLater: LabelSet;
  #repeatAt = 0;
  #waiters: Waiters | undefined;
  #idle: Waiters | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isSending = false;
  #isClosing = false;
  #failures = 0;
  /** No call is made before this time. */
  #pausedUntil = 0;
  /** No call is made before this time, unless a caller waits for it. */
  #retryAt = 0;
  #inFlight = 0;
  #counted = 0;

  constructor(provider: Provider, options: QueueOptions) {
    this.#provider = provider;
    this.#options = options;
    const account = `${provider.name} ${provider.rate?.perSecond}`;
    this.#bucket = getOrInsert(buckets, account, () => ({ emptyAt: -Infinity }));
    this.#first = new LabelSet(options.root);
    this.#second = new LabelSet(options.root);
    this.#secondLater = new LabelSet(options.root);
  }

  /** Resolves when this CDN and the next ones have confirmed. If it rejects, the labels stay queued. */
  purge(labels: readonly string[]): Promise<void> {
    this.#first.addAll(labels);
    const isNew = !this.#waiters;
    const confirmed = tracked((this.#waiters ??= new Waiters()).promise);
    if (isNew) this.#schedule();
    this.#count();
    // In order, or the next CDN could fetch the old page again from this one.
    return allOrThrow([confirmed, confirmed.catch(noop).then(() => this.#options.next?.purge(labels))]);
  }

  /** Adds labels to the second purge that is due next, or makes one at once. So do the next CDNs. */
  repeat(labels: readonly string[]): void {
    if (this.#second.size === 0) this.#repeatAt = 0;
    this.#second.addAll(labels);
    this.#schedule();
    this.#options.next?.repeat(labels);
  }

  hasRateToSpare(): boolean {
    const { rate } = this.#provider;
    return !rate || ((performance.now() - this.#bucket.emptyAt) / 1000) * rate.perSecond >= rate.burst / 2;
  }

  /** Resolves when the queue is empty, or is held up by a failure or by the rate. */
  drain(): Promise<void> {
    const { promise } = (this.#idle ??= new Waiters());
    this.#schedule();
    return promise;
  }

  /** Sends what is left without waiting for it to be due, and gives up on what cannot be sent. */
  async close(): Promise<void> {
    this.#isClosing = true;
    this.#retryAt = this.#failures = 0;
    await this.drain();
    this.#isClosing = false;
    // Someone has used the cache again in the meantime.
    if (this.#isSending || this.#waiters) return;
    const lost = this.#first.take().length;
    if (lost > 0) this.#options.report(purgeFailure(this.#provider, 'the cache was closed with purges left'));
    this.#second.clear();
    this.#secondLater.clear();
    this.#schedule();
  }

  /** When the bucket has the tokens for the next call, if this many labels are waiting. */
  #affordableAt(labels: number): number {
    const { rate, batchSize } = this.#provider;
    if (!rate) return 0;
    const tokens = rate.per === 'call' ? 1 : Math.min(labels + 1, batchSize);
    const interval = 1000 / rate.perSecond;
    return Math.max(this.#bucket.emptyAt, performance.now() - rate.burst * interval) + tokens * interval;
  }

  /** Milliseconds until the provider takes that call. */
  #rateDelay(labels: number): number {
    return Math.max(this.#pausedUntil, this.#affordableAt(labels)) - performance.now();
  }

  /** Sets the timer for the next round. */
  #schedule(): void {
    if (this.#isSending) return;
    clearTimeout(this.#timer);
    this.#count();
    const labels = this.#first.size || this.#second.size;
    const rateDelay = labels > 0 ? this.#rateDelay(labels) : 0;
    const isHeldUp = rateDelay > this.#provider.deadline;
    if (isHeldUp || labels === 0) {
      if (isHeldUp) this.#waiters?.reject(this.#overRate(rateDelay));
      else this.#waiters?.resolve();
      this.#waiters = undefined;
    }
    const isBackground = !this.#waiters && (isHeldUp || this.#failures > 0);
    if (isBackground || labels === 0) {
      this.#idle?.resolve();
      this.#idle = undefined;
    }
    if (labels === 0) return;

    const due = this.#first.size > 0 || this.#isClosing ? 0 : this.#repeatAt;
    const delay = this.#waiters ? 0 : Math.max(due, this.#retryAt) - performance.now();
    this.#timer = setTimeout(() => void this.#sendRound(), Math.max(BATCH_WINDOW, rateDelay, delay));
    // The timer keeps a script alive for its second purge, but not for a CDN that may never answer.
    if (isBackground) this.#timer.unref();
  }

  #overRate(delay: number): Error {
    const problem = `its rate limit allows no call for ${Math.ceil(delay / 1000)} s; the purge is queued`;
    return purgeFailure(this.#provider, problem);
  }

  /** Sends all that is due. What comes in meanwhile waits for the next round. */
  async #sendRound(): Promise<void> {
    const waiters = this.#waiters;
    this.#waiters = undefined;
    this.#isSending = true;
    try {
      await this.#send(this.#first);
      waiters?.resolve();
      if (this.#second.size > 0 && (this.#isClosing || performance.now() >= this.#repeatAt)) {
        await this.#send(this.#second);
        this.#repeatLater(this.#secondLater.take());
      }
    } catch (error) {
      waiters?.reject(error);
    }
    this.#isSending = false;
    this.#schedule();
  }

  #repeatLater(labels: string[]): void {
    if (this.#second.size > 0) return this.#secondLater.addAll(labels);
    this.#second.addAll(labels);
    this.#repeatAt = performance.now() + this.#options.repeatAfter;
  }

  /** Empties a set, batch by batch. What is not confirmed goes back into it. */
  async #send(set: LabelSet): Promise<void> {
    const labels = set.take();
    const purged: string[] = [];
    this.#inFlight = labels.length;
    try {
      while (labels.length > 0) {
        const batch = labels.slice(0, this.#provider.batchSize - 1);
        await this.#waitForRate(batch.length);
        await this.#call([...batch, this.#options.catchAll]);
        purged.push(...labels.splice(0, batch.length));
      }
    } finally {
      this.#inFlight = 0;
      set.addAll(labels);
      if (purged.length > 0) this.#followUp(purged, set === this.#second);
    }
  }

  /** Until now the next CDNs could fetch the old page from this one. Their queues merge duplicates. */
  #followUp(labels: string[], isRepeat: boolean): void {
    if (isRepeat) return this.#options.next?.repeat(labels);
    this.#repeatLater(labels);
    this.#options.next?.purge(labels).catch(noop);
  }

  /** Asks again after each wait, because another cache may have taken from the bucket. */
  async #waitForRate(labels: number): Promise<void> {
    for (let delay; (delay = this.#rateDelay(labels)) > 0;) {
      if (delay > this.#provider.deadline) throw this.#overRate(delay);
      await new Promise((resolve) => setTimeout(resolve, delay));
    }
    this.#bucket.emptyAt = this.#affordableAt(labels);
  }

  async #call(labels: string[]): Promise<void> {
    try {
      await callProvider(this.#provider, labels);
      this.#retryAt = this.#failures = 0;
    } catch (error) {
      const { cause } = error as Error;
      const backOff = Math.min(FIRST_RETRY * 2 ** this.#failures++, SLOWEST_RETRY);
      const pause = cause instanceof RateLimited ? Math.min(cause.delay ?? backOff, LONGEST_PAUSE) : 0;
      this.#pausedUntil = performance.now() + Math.max(pause, FIRST_RETRY);
      this.#retryAt = performance.now() + backOff;
      this.#options.report(error);
      throw error;
    }
  }

  /** Several caches may share a CDN's counters, so each adds its own change. */
  #count(): void {
    const size = this.#first.size + this.#second.size + this.#secondLater.size + this.#inFlight;
    if (size !== this.#counted) cdnStats(this.#provider.name).queued += size - this.#counted;
    this.#counted = size;
  }
}
