// The CDNs in front of one cache: the labels of its pages, and the purges of those labels.
import { createHash } from 'node:crypto';
import { noop, Retry } from '../common/async';
import { cdnStats } from '../observe/stats';
import type { Dialect, Provider } from './provider';
import { LabelSet, PurgeQueue } from './queue';

// No expiry has this name.
const CATCH_ALL = 'catch-all';
// Milliseconds that a response is given to reach the CDN.
const TIME_IN_TRANSIT = 2000;
// A CDN's second purge is due this much after that of the one before it, so that it need not be made twice.
const STAGGER = 250;
const STORE_POLL = 250;

interface CdnOptions {
  /** Keeps the labels of this cache apart from those of others. */
  namespace: string;
  /** The name that every page depends on. */
  rootName: string;
  /** Milliseconds for which another process may still send an expired page. */
  lag: number;
  /** Whether every expiry that failed in the store has since been retried successfully. */
  isStoreCurrent: () => boolean;
  report: (error: unknown) => void;
}

export class Cdn {
  readonly providers: readonly Provider[];
  /** The distinct header dialects. Several providers may share one. */
  readonly dialects: readonly Dialect[];
  readonly catchAll: string;
  readonly #options: CdnOptions;
  /** From the app outwards. Each passes its purges on to the next. */
  readonly #queues: PurgeQueue[] = [];
  /** The labels of expiries that the store has yet to carry out. */
  readonly #awaitingStore: LabelSet;
  readonly #storePoll = new Retry({
    isNeeded: () => this.#awaitingStore.size > 0,
    attempt: async () => this.#options.isStoreCurrent() && this.#queues[0]?.purge(this.#awaitingStore.take()),
    delays: [STORE_POLL, STORE_POLL],
  });

  constructor(providers: readonly Provider[], options: CdnOptions) {
    this.providers = providers;
    this.dialects = [...new Set(providers.map(({ dialect }) => dialect))];
    this.#options = options;
    this.catchAll = this.labelOf(CATCH_ALL);
    const { catchAll } = this;
    const { rootName, lag, report } = options;
    const root = this.labelOf(rootName);
    for (const [index, provider] of [...providers.entries()].reverse()) {
      const repeatAfter = TIME_IN_TRANSIT + lag + index * STAGGER;
      const next = this.#queues[0];
      this.#queues.unshift(new PurgeQueue(provider, { root, catchAll, repeatAfter, next, report }));
    }
    this.#awaitingStore = new LabelSet(root);
    // So that a CDN is listed before its first purge.
    for (const { name } of providers) cdnStats(name);
  }

  /**
   * Returns a name's label. It is a digest, so that no tag can break a header or a Varnish ban, or be seen by visitors.
   */
  labelOf(name: string): string {
    const hash = createHash('sha256').update(this.#options.namespace + name, 'utf16le');
    return hash.digest('hex').slice(0, 16);
  }

  async purge(names: readonly string[]): Promise<void> {
    await this.#queues[0]?.purge(names.map((name) => this.labelOf(name)));
  }

  /** Purges only if the rate limits leave room for the app's own expiries. It never rejects. */
  async purgeWithSpareRate(name: string): Promise<void> {
    if (this.#queues.every((queue) => queue.hasRateToSpare())) await this.purge([name]).catch(noop);
  }

  /** Purges when the store is back. Until then, other processes can give the CDN the old page again. */
  purgeAfterOutage(names: readonly string[]): void {
    this.#awaitingStore.addAll(names.map((name) => this.labelOf(name)));
    this.#storePoll.start();
  }

  /** Resolves when the second purges have been made too, or are held up. It never rejects. */
  async drain(): Promise<void> {
    for (const queue of this.#queues) await queue.drain();
  }

  async close(): Promise<void> {
    this.#storePoll.stop();
    for (const queue of this.#queues) await queue.close();
  }
}
