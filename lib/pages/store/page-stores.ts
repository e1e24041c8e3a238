// Gives each cache the page store that suits its backend.
import { MemoryBackend } from '../../backends/memory/memory';
import type { CacheCore } from '../../cache/core/core';
import { remembered } from '../../common/collections';
import { processWide } from '../../common/process-wide';
import { MemoryPageStore } from './memory-page-store';
import type { PageStore } from './page-store';
import { RemotePageStore } from './remote-page-store';

function createPageStore(core: CacheCore): PageStore {
  if (!core.isLocal) return new RemotePageStore(core);
  const { backend } = core.shards[0].store;
  if (backend instanceof MemoryBackend) return new MemoryPageStore(backend, core.clock);
  // The dummy store: nothing fits.
  return new MemoryPageStore(new MemoryBackend({ maxSize: 1 }), core.clock);
}

export const pageStoreOf = processWide('page stores', () => remembered(createPageStore));
