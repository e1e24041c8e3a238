// Finds and saves pages in a store that other processes share.
import { LRUCache } from 'lru-cache';
import { MemoryBackend } from '../../backends/memory/memory';
import type { CacheCore, Shard } from '../../cache/core/core';
import { currentTick } from '../../cache/expiry/expiry-clock';
import { logIn, provesUntouched } from '../../cache/expiry/expiry-log';
import { mergeTokenSets } from '../../cache/expiry/expiry-tracker';
import { tagName } from '../../cache/expiry/names';
import type { TagScope } from '../../cache/expiry/tag-scope';
import { metaOf, orIfDown, type Stored } from '../../cache/store/store';
import { KeyedQueue, tracked, type MaybePromise } from '../../common/async';
import { digest, quickHash } from '../../common/bytes';
import { encodeRecord, Kind } from '../../common/record';
import { getOrInsert, processWide, remembered } from '../../common/state';
import type { Fields } from '../../http/fields';
import { namesOf, type PageKey } from '../model/key';
import { keepUntil, type Page } from '../model/page';
import { MemoryPageStore } from './memory-page-store';
import { detached, encodePage, pageIn } from './page-record';
import type { Lookup, PageStore, SaveResult } from './page-store';
import { placeVariant, slotIn, slotKey, variantOf, type VariantIndex } from './variants';

/** Where a URL's records are. All of them are on one server. */
interface PageLocation extends Pick<Shard, 'store' | 'tracker'> {
  key: string;
  /** What the page depends on, whatever its tags. */
  names: string[];
  /** How many pages this process has saved, and is saving, for this URL and the others in its bucket. */
  saves: { done: number; underWay: number };
  /** The variants and tags that the last look-up found. The next asks for them at once, to save a round trip. */
  index: VariantIndex | undefined;
  tags: readonly string[];
  /** `names`, and then those of the tags. */
  allNames: string[];
}

const BUCKETS = 1024;
const INDEX_ATTEMPTS = 8;
// A save holds on to its request and its response, so those that the store cannot keep up with are dropped.
const MAX_SAVES = 1024;
// The variants of one URL are saved one after another, and more than this would push each other out.
const MAX_SAVES_PER_URL = 64;

const indexIn = (stored: Stored | undefined): (VariantIndex & { tags: string[] }) | undefined =>
  metaOf(stored, Kind.variants);

/** Hashed, because the values may be credentials. */
const labelOf = (names: readonly string[], request: Fields): string => digest(variantOf(names, request));

const isSameList = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === b.length && a.every((item, index) => item === b[index]);

const isSameIndex = (a: VariantIndex | undefined, b: VariantIndex | undefined): boolean =>
  a && b ? isSameList(a.names, b.names) && isSameList(a.slots, b.slots) : a === b;

/** Gives the page a slot in the index of its URL. */
async function enterVariant({ store, key }: PageLocation, request: Fields, page: Page, until: number) {
  for (let attempt = 0; attempt < INDEX_ATTEMPTS; attempt++) {
    const [stored] = await store.read([key]);
    const old = indexIn(stored);
    const { index, slot, variant } = placeVariant(old, page, request, until, labelOf);
    // With the tags in the index, their tokens can be read along with the variant.
    const tags = [...new Set([...page.tags, ...(old?.tags ?? [])])].slice(0, Math.max(page.tags.length, 100));
    const record = encodeRecord(key, Kind.variants, { ...index, tags });
    const ttl = (index.expiresAt ?? Infinity) - Date.now();
    if (await store.swap(key, stored?.raw, record, ttl)) return { key: slotKey(key, slot), variant };
  }
  return undefined;
}

/** Pages as records in a store that other processes share. */
class RemotePageStore implements PageStore {
  // Cached, because hashing a key and listing its names would be a large part of a hit's work.
  readonly #places = new LRUCache<string, PageLocation>({
    maxSize: 1024 * 1024,
    sizeCalculation: ({ allNames, index }, id) =>
      700 + id.length + 2 * allNames.join().length + 80 * (index?.slots.length ?? 0),
  });
  readonly #buckets = new Map<number, PageLocation['saves']>();
  #savingInAll = 0;
  readonly #indexing = new KeyedQueue();
  /** The near tier, in which a fresh page stays for a moment after each read. */
  readonly #near: MemoryPageStore | undefined;

  constructor(private readonly core: CacheCore) {
    const { near } = core.settings;
    if (near) this.#near = new MemoryPageStore(new MemoryBackend().resize(near.maxSize), core.clock);
  }

  find(key: PageKey, request: Fields, now: number, exactly = false): MaybePromise<Lookup> {
    const copy = exactly ? undefined : this.#near?.find(key, request, now);
    return copy?.page ? Object.assign(copy, { isCopy: true }) : this.#fetch(key, request, now);
  }

  async save(
    key: PageKey,
    request: Fields,
    page: Page,
    lookup: Lookup,
    scope: TagScope,
  ): Promise<SaveResult> {
    const place = this.shardOf(key);
    const { store, tracker, saves } = place;
    const count = (change: number): void => {
      saves.underWay += change;
      this.#savingInAll += change;
    };
    const tooMany = this.#savingInAll >= MAX_SAVES || saves.underWay === MAX_SAVES_PER_URL;
    if (tooMany || store.isWriteQueueFull) return 'busy';
    const early = scope.earlyTables?.map(tagName) ?? [];
    if (early.length > 0 && !provesUntouched(tracker.log.seenBy(scope.began), lookup.snapshot.log, early))
      return 'expired';
    count(1);
    const result = await orIfDown(this.#write(place, request, page, lookup), undefined).finally(() =>
      count(-1),
    );
    this.#near?.drop(key, request);
    return result ?? (store.isWriteQueueFull ? 'busy' : 'store-error');
  }

  async drop(key: PageKey, request: Fields): Promise<void> {
    const place = this.shardOf(key);
    const remove = async (): Promise<boolean> => {
      const index = indexIn((await place.store.read([place.key]))[0]);
      return place.store.remove(index ? slotKey(place.key, slotIn(index, request, labelOf).slot) : place.key);
    };
    await orIfDown(tracked(remove()), false);
    this.#near?.drop(key, request);
  }

  shardOf(key: PageKey): PageLocation {
    return this.#places.get(key.id) ?? this.#locate(key);
  }

  #locate({ id, url }: PageKey, index?: VariantIndex, tags: readonly string[] = []): PageLocation {
    const key = `${this.core.namespace}p:${digest(id)}`;
    const { store, tracker } = this.core.shardFor(key);
    const saves = getOrInsert(this.#buckets, quickHash(key) % BUCKETS, () => ({ done: 0, underWay: 0 }));
    const names = namesOf(url, []);
    const allNames = [...names, ...tags.map(tagName)];
    const place = { store, tracker, key, names, saves, index, tags, allNames };
    this.#places.set(id, place);
    return place;
  }

  async #fetch(key: PageKey, request: Fields, now: number): Promise<Lookup> {
    const place = this.shardOf(key);
    place.store.checkLoad();
    const { done } = place.saves;
    let lookup = await this.#read(key, place, request);
    // Read again if this process saved the page during the read, as there is then no render left to wait for.
    const isFresh = lookup.page && now < lookup.page.policy.freshUntil;
    if (!isFresh && place.saves.done !== done) lookup = await this.#read(key, place, request);

    const { page, snapshot } = lookup;
    // Count from before the read, so that another process's expiry takes effect here within the timeout.
    const until = Math.min(now + (this.core.settings.near?.timeout ?? 0), page?.policy.freshUntil ?? 0);
    if (page && until > now && !this.#near?.find(key, request, now).page)
      this.#near?.keep(key, request, detached(page), snapshot.tick, until);
    return lookup;
  }

  /** One round trip, or two if the page's variants or tags are not those of the last look-up. */
  async #read(pageKey: PageKey, place: PageLocation, request: Fields): Promise<Lookup> {
    const { store, tracker, key, allNames } = place;
    const tick = currentTick();
    const expired = tracker.isPending(place.names);
    let { variant, slot } = slotIn(place.index, request, labelOf);
    const [[first, expected], storedLog, expectedTokens] = await Promise.all([
      store.readLoosely(slot === -1 ? [key] : [key, slotKey(key, slot)]),
      tracker.log.read(),
      tracker.tokens(allNames),
    ]);
    let tokens = expectedTokens;
    const index = indexIn(first);
    let record = pageIn(index ? expected : first);

    const tags = index?.tags ?? record?.page.tags ?? [];
    if (!isSameList(tags, place.tags) || !isSameIndex(index, place.index)) {
      ({ variant, slot } = slotIn(index, request, labelOf));
      const [inSlot, more] = await Promise.all([
        slot === -1 ? [] : store.readLoosely([slotKey(key, slot)]),
        tracker.tokens(tags.map(tagName)),
      ]);
      tokens = mergeTokenSets(tokens, more);
      if (index) record = pageIn(inSlot[0]);
      this.#locate(pageKey, index, tags);
    }
    if (record?.variant !== variant) record = undefined;

    // No further read is needed, unless the page is invalid or has a tag that its index does not list.
    const tokenSet = record?.tokenSet ?? {};
    const matches = Object.keys(tokenSet).every((name) => tokens[name] === tokenSet[name]);
    const page = !expired && (matches || (await tracker.holds(tokenSet, tokens))) ? record?.page : undefined;
    let log = logIn(storedLog);
    // On a full store, each hit would otherwise wait for a write to be refused.
    if (!log && !(page && tracker.log.wasRefused))
      log = await orIfDown(tracker.log.ensure(storedLog), undefined);
    return { page, variant, predecessor: record?.page, snapshot: { tick, log, tokens } };
  }

  async #write(place: PageLocation, request: Fields, page: Page, lookup: Lookup): Promise<SaveResult> {
    const { store, tracker } = place;
    const { snapshot, variant } = lookup;
    const names = [...place.names, ...page.tags.map(tagName)];
    if (this.core.clock.lastExpiry(names) > snapshot.tick) return 'expired';
    const until = keepUntil(page.policy, Date.now());
    const tokenSet = await tracker.acquireTokens(names, until - Date.now(), snapshot);
    if (!tokenSet) return 'expired';

    const spot =
      variant !== '' || page.policy.vary.length > 0
        ? await this.#indexing.run(place.key, () => enterVariant(place, request, page, until))
        : { key: place.key, variant: '' };
    // Other processes kept changing the index.
    if (!spot) return 'busy';
    const record = encodePage(spot.key, { page, tokenSet, variant: spot.variant });
    if (!(await store.write(spot.key, record, until - Date.now()))) return 'too-large';
    place.saves.done++;
    return 'stored';
  }
}

/** Gives each cache the page store that suits its backend. */
function createPageStore(core: CacheCore): PageStore {
  const { backend } = core.shards[0].store;
  return backend instanceof MemoryBackend
    ? new MemoryPageStore(backend, core.clock)
    : new RemotePageStore(core);
}

export const pageStoreOf = processWide('page stores', () => remembered(createPageStore));
