// The interface that every page store implements.
import type { Shard } from '../../cache/core/core';
import type { ExpirySnapshot } from '../../cache/expiry/expiry-tracker';
import type { TagScope } from '../../cache/expiry/tag-scope';
import type { MaybePromise } from '../../common/async';
import type { Fields } from '../../http/fields';
import type { PageKey } from '../model/key';
import type { Page } from '../model/page';

/** The result of a look-up. */
export interface Lookup {
  /** The page for this request, unless it has been invalidated. It may be stale, or meant for someone else. */
  page: Page | undefined;
  /** Which variant the request asks for. Empty if the page is not known to vary. */
  variant: string;
  /** The page that is in the store, even if it has been invalidated. */
  predecessor?: Page | undefined;
  /** The expiry snapshot that a render which starts now must pass when it saves its page. */
  snapshot: ExpirySnapshot;
  /** The page is a near tier's copy. */
  isCopy?: boolean;
}

export type SaveResult = 'stored' | 'expired' | 'too-large' | 'busy' | 'store-error';

/** Where one cache keeps its pages. One in memory answers at once, and a remote one with a promise. */
export interface PageStore {
  /** Rejects if the store fails. `exactly` asks the store itself, and takes no near tier's copy. */
  find(key: PageKey, request: Fields, now: number, exactly?: boolean): MaybePromise<Lookup>;
  /** Refuses a page that may have been expired since the look-up, or since `scope` read data ahead of that. */
  save(key: PageKey, request: Fields, page: Page, lookup: Lookup, scope: TagScope): MaybePromise<SaveResult>;
  /** Removes the page that was found. Never rejects. */
  drop(key: PageKey, request: Fields): MaybePromise<void>;
  /** The server that holds the page, if other processes share it. */
  shardOf?(key: PageKey): Pick<Shard, 'store' | 'tracker'>;
}
