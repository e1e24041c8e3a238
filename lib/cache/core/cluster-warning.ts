// Warns that expiring a memory cache in a cluster worker leaves the other workers' copies alone.
import cluster from 'node:cluster';
import type { MemoryBackend } from '../../backends/memory/memory';
import { processWide } from '../../common/process-wide';
import { createWarner } from '../store/reporter';
import type { Store } from '../store/store';

const warn = processWide('cluster warning', () => createWarner('CacheClusterWarning'));

/** `stores` are those that one expiry applies to. */
export function warnIfUnshared(stores: readonly Store[]): void {
  if (!cluster.isWorker) return;
  const hasShared = stores.some((store) => !store.isLocal);
  const matters = ({ isLocal, backend }: Store): boolean => {
    const { isEmpty } = backend as Partial<MemoryBackend>;
    // An app that keeps everything in a shared store may still have the default cache, unused.
    return isLocal && isEmpty !== undefined && !(isEmpty && hasShared);
  };
  if (!stores.some(matters)) return;
  warn(
    'A memory cache was expired in a cluster worker, and the other workers keep their old copies. ' +
      'Use a store that they share, such as file://, sqlite://, redis:// or memcached://. ' +
      'Its near setting keeps hot pages in memory.',
  );
}
