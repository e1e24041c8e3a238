// A cache's settings and servers, and the expiries that apply to all of them.
import cluster from 'node:cluster';
import { DummyBackend, MemoryBackend } from '../../backends/memory/memory';
import { Cdn } from '../../cdn/cdn';
import { allOrThrow, later, noop } from '../../common/async';
import { quickHash } from '../../common/bytes';
import { getOrInsert, processWide } from '../../common/state';
import { createReporter, warnOnce } from '../../observe/events';
import { resolveConfig, type CacheConfig, type CacheSettings } from '../config/config';
import { namespaceOf } from '../config/keys';
import { openServers } from '../config/servers';
import { CacheUrl } from '../config/url';
import { ALL_PAGES, EVERYTHING, ROOT_NAMES } from '../expiry/expiry-backlog';
import type { ExpiryClock } from '../expiry/expiry-clock';
import { ExpiryTracker, Place } from '../expiry/expiry-tracker';
import { watchRequests } from '../expiry/request-scope';
import { Store } from '../store/store';

/** Expiring a memory cache in a cluster worker leaves the other workers' copies alone. `cores` are those expired. */
export function warnIfUnshared(cores: readonly CacheCore[]): void {
  if (!cluster.isWorker) return;
  const stores = cores.map(({ shards }) => shards[0].store);
  const hasShared = stores.some((store) => !store.isLocal);
  // An app that keeps everything in a shared store may still have the default cache, unused.
  const matters = ({ backend }: Store): boolean =>
    backend instanceof MemoryBackend && !(backend instanceof DummyBackend) && !(backend.isEmpty && hasShared);
  if (!stores.some(matters)) return;
  warnOnce(
    'CacheClusterWarning',
    'A memory cache was expired in a cluster worker, and the other workers keep their old copies. ' +
      'Use a store that they share, such as file://, sqlite://, redis:// or memcached://. ' +
      'Its near setting keeps hot pages in memory.',
  );
}

/** One server. It keeps the expiry tokens for its own entries, so losing it does not affect the other servers. */
export interface Shard {
  store: Store;
  tracker: ExpiryTracker;
  seed: number;
}

/** By the object that the store is reached through, and then by the prefix and the servers' names. */
const places = processWide('places', () => new WeakMap<object, Map<string, Place>>());

/** MurmurHash3's finaliser. */
function mix(value: number): number {
  let hash = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** The settings and servers behind a `Cache`. Both the value cache and the page cache build on it. */
export class CacheCore {
  readonly settings: CacheSettings;
  readonly namespace: string;
  readonly place: Place;
  readonly clock: ExpiryClock;
  readonly shards: readonly [Shard, ...Shard[]];
  readonly report: (error: unknown) => void;
  readonly isLocal: boolean;
  readonly cdn: Cdn | undefined;
  isClosed = false;

  constructor(config: string | CacheConfig, what: string) {
    const settings = (this.settings = resolveConfig(config, what));
    watchRequests();
    this.report = createReporter(settings.onError);
    this.namespace = namespaceOf(settings.keyPrefix);

    const stores = openServers(this).map((server) => new Store(server, this.namespace, this.report));
    this.isLocal = stores.every((store) => store.isLocal);
    if (settings.near && this.isLocal) {
      throw new TypeError(`${what}: near is for a remote store; this one is in the process already`);
    }
    // No object leads to the store of a URL, so all of those are kept under `places` itself.
    const given = settings.backend instanceof CacheUrl ? places : (settings.backend as object);
    const byName = getOrInsert(places, this.isLocal ? stores[0]!.backend : given, () => new Map());
    const names = this.isLocal ? [] : stores.map((store) => store.name).sort();
    this.place = getOrInsert(byName, this.namespace + names.join(), () => new Place());
    this.clock = this.place.clock;
    this.shards = stores.map((store): Shard => ({
      store,
      tracker: new ExpiryTracker(store, this.namespace, this.place),
      seed: mix(quickHash(store.name)),
    })) as [Shard, ...Shard[]];
    if (settings.cdn.length === 0) return;
    this.cdn = new Cdn(settings.cdn, {
      namespace: this.namespace,
      rootName: ALL_PAGES,
      lag: settings.near?.timeout ?? 0,
      isStoreCurrent: () => this.shards.every(({ tracker }) => tracker.backlog.isEmpty),
      // The CDN gets its own reporter, so that its outage does not silence the warning about a store's outage.
      report: createReporter(settings.onError),
    });
  }

  /** Consistent hashing by rendezvous: a key goes to the server that scores highest for it. */
  shardFor(key: string): Shard {
    if (this.shards.length === 1) return this.shards[0];
    const hash = quickHash(key);
    return this.shards.reduce((best, next) => (mix(hash ^ next.seed) > mix(hash ^ best.seed) ? next : best));
  }

  /** Invalidates every entry that depends on one of the names. Rejects unless every server has done so. */
  expire(names: readonly string[]): Promise<void> {
    return this.#expireOnEach(names, ({ tracker }) => tracker.expire(names));
  }

  clear(): Promise<void> {
    warnIfUnshared([this]);
    const turn = this.place.order.takeAll();
    let timer: NodeJS.Timeout | undefined;
    const expiry = this.#expireOnEach(ROOT_NAMES, ({ store, tracker }) =>
      tracker.remember([EVERYTHING], () =>
        turn.wait(store.breaker, async () => {
          await tracker.expire(ROOT_NAMES);
          // Emptying a large store takes long, and later calls wait for that no longer than for any other call.
          timer ??= later(store.deadline, () => turn.end());
          await store.clear();
        }),
      ),
    ).finally(() => {
      clearTimeout(timer);
      turn.end();
    });
    return expireThenPurge(expiry, [this], [ALL_PAGES]);
  }

  /** The store may have lost its last writes, expiries among them, so nothing is served until it is cleared. */
  afterFailover(): void {
    for (const { tracker } of this.shards) tracker.backlog.add([EVERYTHING]);
    this.clear().catch(noop);
  }

  close(): Promise<void> {
    this.isClosed = true;
    for (const { tracker } of this.shards) tracker.close();
    const closing = this.shards.map(({ store }) => store.close());
    return allOrThrow(this.cdn ? [...closing, this.cdn.close()] : closing);
  }

  async #expireOnEach(names: readonly string[], work: (shard: Shard) => Promise<void>): Promise<void> {
    this.clock.expire(names);
    try {
      await allOrThrow(this.shards.map(work));
    } finally {
      // Expire the names locally again, to cover what this process has copied from the store in the meantime.
      if (!this.isLocal) this.clock.expire(names);
    }
  }
}

type Caches = readonly { cdn: Cdn | undefined }[];

/** Starts a purge without waiting for it. The purge queue reports a failure, and retries. */
export function purgeInBackground(caches: Caches, names: readonly string[]): void {
  for (const { cdn } of caches) cdn?.purge(names).catch(noop);
}

/** Purges the CDNs only after the store's expiry, or they would fetch the old page from the store again. */
export async function expireThenPurge(
  expiry: Promise<void>,
  caches: Caches,
  names: readonly string[],
  waitForCdn = true,
): Promise<void> {
  try {
    await expiry;
  } catch (error) {
    purgeInBackground(caches, names);
    for (const { cdn } of caches) cdn?.purgeAfterOutage(names);
    throw error;
  }
  if (waitForCdn) await allOrThrow(caches.flatMap(({ cdn }) => cdn?.purge(names) ?? []));
  else purgeInBackground(caches, names);
}
