// The CDNs in front of one cache: the labels of its pages, and the purges of those labels.
import { createHash } from 'node:crypto';
import { tracked } from '../common/background-work';
import { noop } from '../common/async';
import { processWide } from '../common/process-wide';
import { cdnStats } from '../observe/stats';
import { LabelSet } from './label-set';
import type { Dialect, Provider } from './provider';
import { PurgeQueue } from './queue';

// No expiry has this name.
const CATCH_ALL = 'catch-all';
// Milliseconds that a response is given to reach the CDN.
const TIME_IN_TRANSIT = 2000;
const STORE_POLL = 250;

/** Until a cache has a CDN, responses skip all that concerns one. */
export const cdnUse = processWide('cdn use', () => ({ isConfigured: false }));

export interface CdnOptions {
  /** Keeps the labels of this cache apart from those of others. */
  namespace: string;
  /** The name that every page depends on. */
  rootName: string;
  /** Milliseconds for which another process may still send an expired page. */
  lag: number;
  /** Whether the store has made up for every expiry that it failed to carry out. */
  isStoreCurrent: () => boolean;
  report: (error: unknown) => void;
}

export class Cdn {
  readonly providers: readonly Provider[];
  /** One for each set of headers, however many servers read it. */
  readonly dialects: readonly Dialect[];
  readonly catchAll: string;
  readonly #options: CdnOptions;
  readonly #queues: readonly PurgeQueue[];
  /** The labels of expiries that the store has yet to carry out. */
  readonly #awaitingStore: LabelSet;
  #storePoll: NodeJS.Timeout | undefined;

  constructor(providers: readonly Provider[], options: CdnOptions) {
    cdnUse.isConfigured = true;
    this.providers = providers;
    this.dialects = [...new Set(providers.map(({ dialect }) => dialect))];
    this.#options = options;
    this.catchAll = this.labelOf(CATCH_ALL);
    const root = this.labelOf(options.rootName);
    const repeatAfter = TIME_IN_TRANSIT + options.lag;
    const settings = { root, catchAll: this.catchAll, repeatAfter, report: options.report };
    this.#queues = providers.map((provider) => new PurgeQueue(provider, settings));
    this.#awaitingStore = new LabelSet(root);
    // So that a CDN is listed before its first purge.
    for (const { name } of providers) cdnStats(name);
  }

  /** A digest, so no tag can break a header or a ban, and none is shown to visitors. */
  labelOf(name: string): string {
    const hash = createHash('sha256').update(this.#options.namespace + name, 'utf16le');
    return hash.digest('hex').slice(0, 16);
  }

  /** Goes through the CDNs in order, or one could fill itself again from another that stands behind it. */
  async purge(names: readonly string[]): Promise<void> {
    const labels = names.map((name) => this.labelOf(name));
    const failures: unknown[] = [];
    for (const queue of this.#queues)
      await tracked(queue.purge(labels)).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  }

  /** For a purge that nobody has asked for, which must leave some of the rate to expiries. It never rejects. */
  async purgeWithSpareRate(name: string): Promise<void> {
    const labels = [this.labelOf(name)];
    for (const queue of this.#queues) if (queue.hasRateToSpare()) await queue.purge(labels).catch(noop);
  }

  /** Purges when the store is back. Until then, other processes can give the CDN the old page again. */
  purgeAfterOutage(names: readonly string[]): void {
    this.#awaitingStore.add(names.map((name) => this.labelOf(name)));
    this.#storePoll ??= setInterval(() => {
      if (!this.#options.isStoreCurrent()) return;
      this.#stopPolling();
      const labels = this.#awaitingStore.take();
      void Promise.allSettled(this.#queues.map((queue) => queue.purge(labels)));
    }, STORE_POLL).unref();
  }

  /** Resolves when the second purges have been made too, or are held up. It never rejects. */
  async drain(): Promise<void> {
    for (const queue of this.#queues) await queue.drain();
  }

  async close(): Promise<void> {
    this.#stopPolling();
    for (const queue of this.#queues) await queue.close();
  }

  #stopPolling(): void {
    clearInterval(this.#storePoll);
    this.#storePoll = undefined;
  }
}
