import { MemoryBackend } from '../../backends/memory';
import type { CacheCore } from '../../cache/core/core';
import { processWide } from '../../common/process-wide';
import { BackOff } from '../background/back-off';
import { Flights } from '../render/pending-renders';
import { MemoryShelf } from './memory-page-store';
import { NearShelf } from './near-page-store';
import { RemoteShelf } from './remote-page-store';
import type { Shelf } from './page-store';

/** A cache's pages, and the renders that are under way for it. */
export interface Pages {
  shelf: Shelf;
  flights: Flights;
  /** Background requests that the app has turned away, and those that it has failed to answer. */
  refused: BackOff;
  failed: BackOff;
}

const MINUTE = 60_000;

const byCore = processWide('pages', () => new WeakMap<CacheCore, Pages>());

function shelfFor(core: CacheCore): Shelf {
  const { near } = core.settings;
  if (!core.isLocal) return near ? new NearShelf(core, near) : new RemoteShelf(core);
  const { backend } = core.shards[0].store;
  if (backend instanceof MemoryBackend) return new MemoryShelf(backend, core.clock);
  // The dummy store: nothing fits.
  return new MemoryShelf(new MemoryBackend({ maxSize: 1 }), core.clock);
}

export function pagesOf(core: CacheCore): Pages {
  let pages = byCore.get(core);
  if (!pages)
    byCore.set(
      core,
      (pages = {
        shelf: shelfFor(core),
        flights: new Flights(),
        refused: new BackOff(MINUTE, 24 * 60 * MINUTE),
        failed: new BackOff(1000, MINUTE),
      }),
    );
  return pages;
}
