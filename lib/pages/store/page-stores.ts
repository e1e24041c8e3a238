// Gives each cache the page store that suits its backend.
import { MemoryBackend } from '../../backends/memory/memory';
import type { CacheCore } from '../../cache/core/core';
import type { TagScope } from '../../cache/expiry/tag-scope';
import type { MaybePromise } from '../../common/async';
import { ownCopy } from '../../common/bytes';
import { processWide } from '../../common/process-wide';
import type { Fields } from '../../http/fields';
import type { PageKey } from '../model/key';
import type { Page } from '../model/page';
import { remembered } from '../model/remembered';
import { MemoryPageStore } from './memory-page-store';
import { MIN_SHARED_SIZE } from './page-record';
import type { Lookup, PageStore, SaveResult } from './page-store';
import { RemotePageStore } from './remote-page-store';

/** Copies a page's bodies, which are views that would keep the store's whole reply in memory. */
function detached(page: Page): Page {
  // A large body already has its own memory, and a copy would not be shared with earlier readers.
  if (page.body.length >= MIN_SHARED_SIZE) return page;
  const own = (bytes: Buffer | undefined): Buffer | undefined => bytes && ownCopy([bytes]);
  const copies = page.copies && { br: own(page.copies.br), gzip: own(page.copies.gzip) };
  return { ...page, body: ownCopy([page.body]), copies };
}

/** A remote page store whose fresh pages stay in this process for a moment after each read. */
class NearPageStore extends RemotePageStore {
  readonly #near: MemoryPageStore;
  readonly #timeout: number;

  constructor(core: CacheCore, { maxSize, timeout }: { maxSize: number; timeout: number }) {
    super(core);
    this.#near = new MemoryPageStore(new MemoryBackend({ maxSize }), core.clock);
    this.#timeout = timeout;
  }

  override find(key: PageKey, request: Fields, now: number, exactly = false): MaybePromise<Lookup> {
    if (exactly) return super.find(key, request, now);
    const near = this.#near.find(key, request, now);
    near.isCopy = true;
    return near.page ? near : this.#fetch(key, request, now);
  }

  override save(key: PageKey, request: Fields, ...rest: [Page, Lookup, TagScope]): Promise<SaveResult> {
    return super.save(key, request, ...rest).finally(() => this.#near.drop(key, request));
  }

  override drop(key: PageKey, request: Fields): Promise<void> {
    return super.drop(key, request).finally(() => this.#near.drop(key, request));
  }

  async #fetch(key: PageKey, request: Fields, now: number): Promise<Lookup> {
    const lookup = await super.find(key, request, now);
    const { page, snapshot } = lookup;
    // Count from before the read, so that another process's expiry takes effect here within the timeout.
    const until = Math.min(now + this.#timeout, page?.policy.freshUntil ?? 0);
    const keeps = page && until > now && !this.#near.find(key, request, now).page;
    if (keeps) this.#near.keep(key, request, detached(page), snapshot.tick, until);
    return lookup;
  }
}

function createPageStore(core: CacheCore): PageStore {
  const { near } = core.settings;
  if (!core.isLocal) return near ? new NearPageStore(core, near) : new RemotePageStore(core);
  const { backend } = core.shards[0].store;
  if (backend instanceof MemoryBackend) return new MemoryPageStore(backend, core.clock);
  // The dummy store: nothing fits.
  return new MemoryPageStore(new MemoryBackend({ maxSize: 1 }), core.clock);
}

export const pageStoreOf = processWide('page stores', () => remembered(createPageStore));
