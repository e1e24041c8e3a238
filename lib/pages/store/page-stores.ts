// Gives each cache the page store that suits its backend.
import { MemoryBackend } from '../../backends/memory/memory';
import type { CacheCore } from '../../cache/core/core';
import { remembered } from '../../common/collections';
import { processWide } from '../../common/process-wide';
import { MemoryPageStore } from './memory-page-store';
import type { PageStore } from './page-store';
import { RemotePageStore } from './remote-page-store';

function createPageStore(core: CacheCore): PageStore {
  const { backend } = core.shards[0].store;
  return backend instanceof MemoryBackend
    ? new MemoryPageStore(backend, core.clock)
    : new RemotePageStore(core);
}

export const pageStoreOf = processWide('page stores', () => remembered(createPageStore));
