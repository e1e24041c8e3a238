// Keeps pages as objects in this process's memory.
import type { MemoryBackend } from '../../backends/memory/memory';
import { currentTick, type ExpiryClock } from '../../cache/expiry/expiry-clock';
import type { Fields } from '../../http/fields';
import { namesOf, type PageKey } from '../model/key';
import { keepUntil, sizeOf, type Page } from '../model/page';
import type { Lookup, PageStore, SaveResult } from './page-store';
import { placeVariant, slotIn, slotKey, type VariantIndex } from './variants';

class KeptPage {
  variant = '';

  constructor(
    readonly page: Page,
    /** No expiry up to this tick has invalidated the page. */
    public checked: number,
  ) {}
}

const isIndex = (entry: object | undefined): entry is VariantIndex =>
  (entry as Partial<VariantIndex> | undefined)?.slots !== undefined;

const sizeOfIndex = ({ slots }: VariantIndex): number =>
  slots.reduce((size, slot) => size + 60 + slot.length, 200);

/** Pages as ready objects in this process: the memory store, and the near tier of a remote one. */
export class MemoryPageStore implements PageStore {
  constructor(
    private readonly memory: MemoryBackend,
    private readonly clock: ExpiryClock,
  ) {}

  find(key: PageKey, request: Fields, now: number): Lookup {
    const first = this.memory.getObject(key.id, now);
    const index = isIndex(first) ? first : undefined;
    const { variant, slot } = slotIn(index, request);
    const kept = (index ? this.memory.getObject(slotKey(key.id, slot), now) : first) as KeptPage | undefined;
    const page = kept?.variant === variant && this.#survives(kept, key) ? kept.page : undefined;
    return { page, variant, snapshot: { tick: currentTick() } };
  }

  save(key: PageKey, request: Fields, page: Page, { snapshot }: Lookup): SaveResult {
    return this.keep(key, request, page, snapshot.tick, keepUntil(page.policy, Date.now()));
  }

  /** Keeps a page that is known to be current as of `tick`. */
  keep(key: PageKey, request: Fields, page: Page, tick: number, until: number): SaveResult {
    const kept = new KeptPage(page, tick);
    if (!this.#survives(kept, key)) return 'expired';
    let place = key.id;
    const old = this.memory.getObject(key.id, Date.now());
    if (isIndex(old) || page.policy.vary.length > 0) {
      const { index, slot, variant } = placeVariant(isIndex(old) ? old : undefined, page, request, until);
      this.memory.setObject(key.id, index, sizeOfIndex(index), index.expiresAt ?? Infinity);
      kept.variant = variant;
      place = slotKey(key.id, slot);
    }
    return this.memory.setObject(place, kept, sizeOf(page) + kept.variant.length, until)
      ? 'stored'
      : 'too-large';
  }

  drop(key: PageKey, request: Fields): void {
    const entry = this.memory.getObject(key.id, Date.now());
    this.memory.deleteObject(isIndex(entry) ? slotKey(key.id, slotIn(entry, request).slot) : key.id);
  }

  #survives(kept: KeptPage, key: PageKey): boolean {
    if (this.clock.isQuietSince(kept.checked)) return true;
    if (this.clock.lastExpiry(namesOf(key.url, kept.page.tags)) > kept.checked) return false;
    kept.checked = currentTick();
    return true;
  }
}
