// Finds and saves pages in a store that other processes share.
import { LRUCache } from 'lru-cache';
import type { CacheCore } from '../../cache/core/core';
import { currentTick } from '../../cache/expiry/expiry-clock';
import { logIn, provesUntouched } from '../../cache/expiry/expiry-log';
import { lockKey } from '../../cache/config/keys';
import { mergeTokenSets, type ExpirySnapshot, type ExpiryTracker } from '../../cache/expiry/expiry-tracker';
import { tryLock, type Release } from '../../cache/store/lock';
import { tagName } from '../../cache/expiry/names';
import { encodeRecord, Kind } from '../../cache/store/record';
import { metaOf, orIfDown, type Store, type Stored } from '../../cache/store/store';
import { KeyedQueue, type MaybePromise } from '../../common/async';
import { tracked } from '../../common/background-work';
import { digest, quickHash } from '../../common/hash';
import type { Fields } from '../../http/fields';
import { namesOf, type PageKey } from '../model/key';
import { keepUntil, type Page } from '../model/page';
import { encodePage, pageIn } from './page-record';
import type { EarlyReads, Lookup, PageStore, SaveResult } from './page-store';
import { placeVariant, slotKey, variantOf, type VariantIndex } from './variants';

/** All of a URL's records are stored on one server. */
interface Address {
  id: string;
  store: Store;
  tracker: ExpiryTracker;
  key: string;
  /** What the page depends on, whatever its tags. */
  names: string[];
  bucket: number;
}

interface PageLocation extends Address {
  /** The variants and tags that the last look-up found. The next asks for them at once, to save a round trip. */
  index: VariantIndex | undefined;
  tags: readonly string[];
  /** `names`, and then those of the tags. */
  allNames: string[];
  /** The log's key, and then those of all these names' tokens. */
  expiryKeys: string[];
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

function slotIn(index: VariantIndex | undefined, request: Fields): { variant: string; slot: number } {
  const variant = index ? labelOf(index.names, request) : '';
  return { variant, slot: index?.slots.indexOf(variant) ?? -1 };
}

const isSameList = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === b.length && a.every((item, index) => item === b[index]);

const isSameIndex = (a: VariantIndex | undefined, b: VariantIndex | undefined): boolean =>
  a && b ? isSameList(a.names, b.names) && isSameList(a.slots, b.slots) : a === b;

/** Gives the page a slot in the index of its URL. */
async function enterVariant({ store, key }: Address, request: Fields, page: Page, until: number) {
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
export class RemotePageStore implements PageStore {
  readonly #core: CacheCore;
  // Cached, because hashing a key and building its token keys would be a large part of a hit's work.
  readonly #places = new LRUCache<string, PageLocation>({
    maxSize: 1024 * 1024,
    sizeCalculation: ({ expiryKeys, index }, id) =>
      expiryKeys.reduce(
        (size, key) => size + 2 * key.length,
        600 + id.length + 80 * (index?.slots.length ?? 0),
      ),
  });
  /** By bucket, how many pages this process has saved, and how many it is saving. */
  readonly #saves = new Uint32Array(BUCKETS);
  readonly #saving = new Uint32Array(BUCKETS);
  #savingInAll = 0;
  readonly #indexing = new KeyedQueue();

  constructor(core: CacheCore) {
    this.#core = core;
  }

  find(key: PageKey, request: Fields, now: number): MaybePromise<Lookup> {
    return this.#find(this.#placeOf(key), request, now);
  }

  async save(key: PageKey, request: Fields, ...rest: [Page, Lookup, EarlyReads]): Promise<SaveResult> {
    const place = this.#placeOf(key);
    const { store, bucket } = place;
    const count = (change: number): void => {
      this.#saving[bucket] = (this.#saving[bucket] ?? 0) + change;
      this.#savingInAll += change;
    };
    const tooMany = this.#savingInAll >= MAX_SAVES || this.#saving[bucket] === MAX_SAVES_PER_URL;
    if (tooMany || store.isWriteQueueFull) return 'busy';
    count(1);
    const result = await orIfDown(this.#write(place, request, ...rest), undefined).finally(() => count(-1));
    return result ?? (store.isWriteQueueFull ? 'busy' : 'store-error');
  }

  async drop(key: PageKey, request: Fields): Promise<void> {
    const place = this.#placeOf(key);
    const remove = async (): Promise<boolean> => {
      const index = indexIn((await place.store.read([place.key]))[0]);
      return place.store.remove(index ? slotKey(place.key, slotIn(index, request).slot) : place.key);
    };
    await orIfDown(tracked(remove()), false);
  }

  generation(key: PageKey, tags: readonly string[], { snapshot }: Lookup): number {
    const { tracker, names } = this.#placeOf(key);
    return tracker.generation([...names, ...tags.map(tagName)], snapshot);
  }

  mayHaveExpired(key: PageKey, names: readonly string[], snapshot: ExpirySnapshot): Promise<boolean> {
    return this.#placeOf(key).tracker.mayHaveExpired(names, snapshot);
  }

  lease(key: PageKey, name: string, ttl: number): Promise<Release | undefined> {
    return tryLock(this.#placeOf(key).store, lockKey('lease', name), ttl);
  }

  #placeOf({ id, url }: PageKey): PageLocation {
    const known = this.#places.get(id);
    if (known) return known;
    const key = `${this.#core.namespace}p:${digest(id)}`;
    const { store, tracker } = this.#core.shardFor(key);
    const [names, bucket] = [namesOf(url, []), quickHash(key) % BUCKETS];
    return this.#expect({ id, store, tracker, key, names, bucket });
  }

  #expect(address: Address, index?: VariantIndex, tags: readonly string[] = []): PageLocation {
    const { id, store, tracker, key, names, bucket } = address;
    const allNames = [...names, ...tags.map(tagName)];
    const expiryKeys = [tracker.log.key, ...allNames.map((name) => tracker.keyOf(name))];
    const place = { id, store, tracker, key, names, bucket, index, tags, allNames, expiryKeys };
    this.#places.set(id, place);
    return place;
  }

  async #find(place: PageLocation, request: Fields, now: number): Promise<Lookup> {
    if (place.store.isOverloaded) throw place.store.overload();
    const saves = this.#saves[place.bucket];
    const lookup = await this.#read(place, request);
    // Read again if this process saved the page during the read, as there is then no render left to wait for.
    const isFresh = lookup.page && now < lookup.page.policy.freshUntil;
    return isFresh || this.#saves[place.bucket] === saves ? lookup : this.#read(place, request);
  }

  /** One round trip, or two if the page's variants or tags are not those of the last look-up. */
  async #read(place: PageLocation, request: Fields): Promise<Lookup> {
    const { store, tracker, key, allNames } = place;
    const tick = currentTick();
    const expired = tracker.isPending(place.names);
    const hidden = tracker.hiddenAmong(allNames);
    let { variant, slot } = slotIn(place.index, request);
    const [[first, expected], records] = await Promise.all([
      store.readLoosely(slot === -1 ? [key] : [key, slotKey(key, slot)]),
      store.read(place.expiryKeys),
    ]);
    let tokens = tracker.tokensIn(allNames, records, 1, hidden);
    const index = indexIn(first);
    let record = pageIn(index ? expected : first);

    const tags = index?.tags ?? record?.page.tags ?? [];
    if (!isSameList(tags, place.tags) || !isSameIndex(index, place.index)) {
      ({ variant, slot } = slotIn(index, request));
      const [inSlot, more] = await Promise.all([
        slot === -1 ? [] : store.readLoosely([slotKey(key, slot)]),
        tracker.tokens(tags.map(tagName)),
      ]);
      tokens = mergeTokenSets(tokens, more);
      if (index) record = pageIn(inSlot[0]);
      this.#expect(place, index, tags);
    }
    if (record?.variant !== variant) record = undefined;

    // No further read is needed, unless the page is invalid or has a tag that its index does not list.
    const tokenSet = record?.tokenSet ?? {};
    const matches = Object.keys(tokenSet).every((name) => tokens[name] === tokenSet[name]);
    const page = !expired && (matches || (await tracker.holds(tokenSet, tokens))) ? record?.page : undefined;
    let log = logIn(records[0]);
    // On a full store, each hit would otherwise wait for a write to be refused.
    if (!log && !(page && tracker.log.wasRefused))
      log = await orIfDown(tracker.log.ensure(records[0]), undefined);
    tracker.log.noteSighting(log);
    const { id, etag = '', lastModified = '', sharesDate } = record?.page ?? {};
    const predecessor = id === undefined ? undefined : { id, etag, lastModified, sharesDate };
    return { page, variant, predecessor, snapshot: { tick, log, tokens } };
  }

  async #write(
    place: PageLocation,
    request: Fields,
    page: Page,
    { snapshot, variant }: Lookup,
    { began, earlyTables = [] }: EarlyReads,
  ): Promise<SaveResult> {
    const { store, tracker } = place;
    const names = [...place.names, ...page.tags.map(tagName)];
    if (this.#core.clock.lastExpiry(names) > snapshot.tick) return 'expired';
    const early = earlyTables.map(tagName);
    if (early.length > 0 && !provesUntouched(tracker.log.seenBy(began), snapshot.log, early))
      return 'expired';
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
    this.#saves[place.bucket] = (this.#saves[place.bucket] ?? 0) + 1;
    return 'stored';
  }
}
