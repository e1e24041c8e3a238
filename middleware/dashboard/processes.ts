// Shares each process's figures through a store. Each keeps a record of its own there, and a roster lists them all.
import type { CacheCore } from '../../lib/cache/core/core';
import { allCores, coreResolver } from '../../lib/cache/registry';
import { backOff } from '../../lib/cache/store/lock';
import { metaOf, orIfDown, type Store } from '../../lib/cache/store/store';
import { noop } from '../../lib/common/async';
import { uniqueId } from '../../lib/common/bytes';
import { encodeRecord, Kind } from '../../lib/common/record';
import { processWide } from '../../lib/common/state';
import { ownFigures, shortened, updateHistory, type Figures } from './figures';

// Times are in milliseconds. A process that has exited drops out of the totals when its record expires.
const RENEW_EVERY = 5000;
const RECORD_TTL = 30_000;
const ROSTER_TTL = 24 * 3600 * 1000;
const MAX_PROCESSES = 256;
const JOIN_ATTEMPTS = 4;

export const processId = processWide('dashboard process', uniqueId);
/** The `cache` options of the dashboards, in each of which this process renews its record. */
const renewed = processWide('dashboard caches', () => new Set<unknown>());

/** The other processes' figures by their ids, or why there are none. */
export type Others = Map<string, Figures> | 'unshared' | 'unreachable';

async function readRecords(store: Store, rosterKey: string, ids: string[]): Promise<Map<string, Figures>> {
  const found = ids.length > 0 ? await store.read(ids.map((id) => `${rosterKey}:${id}`)) : [];
  const records = ids.map((id, index) => [id, metaOf<Figures>(found[index], Kind.figures)]);
  return new Map(records.filter(([, figures]) => figures) as [string, Figures][]);
}

/** Writes this process's record, and returns the ids of the others on the roster. */
async function renew(store: Store, rosterKey: string): Promise<string[]> {
  // The read comes first, because it fails without a report while the store is known to be down.
  let [roster] = await store.read([rosterKey]);
  const listed = (): string[] => metaOf<{ ids: string[] }>(roster, Kind.roster)?.ids ?? [];
  const key = `${rosterKey}:${processId}`;
  const record = encodeRecord(key, Kind.figures, shortened(ownFigures()));
  // A store that refuses writes still has the records of the others.
  const isWritten = await orIfDown(store.write(key, record, RECORD_TTL), false);
  for (let attempt = 1; isWritten && attempt <= JOIN_ATTEMPTS && !listed().includes(processId); attempt++) {
    const living = [...(await readRecords(store, rosterKey, listed())).keys()];
    if (living.length >= MAX_PROCESSES) break;
    const next = encodeRecord(rosterKey, Kind.roster, { ids: [...living, processId] });
    if (await store.swap(rosterKey, roster?.raw, next, ROSTER_TTL)) return living;
    await backOff(attempt);
    [roster] = await store.read([rosterKey]);
  }
  return listed().filter((id) => id !== processId);
}

/** Where the roster is: in the first of these caches that is shared. */
function rosterIn(cores: CacheCore[]): [store: Store, key: string] | undefined {
  const core = cores.find(({ isLocal }) => !isLocal);
  return core && [core.shardFor(`${core.namespace}stats`).store, `${core.namespace}stats`];
}

/**
 * From now on, this process renews its record. The result reads the other processes' figures. It also writes this
 * process's, so that the totals do not go down when another process answers the next poll.
 */
export function shareFigures(cache: unknown): () => Promise<Others> {
  const own = cache === undefined ? undefined : coreResolver(cache, 'cacheDashboard: cache');
  const cores = own ? () => [own()] : allCores;
  const round = async (): Promise<unknown> => {
    const roster = rosterIn(cores());
    return roster ? renew(...roster) : updateHistory();
  };
  // A store failure has already been reported to `onError`, and the next round tries again.
  const repeat = (): void =>
    void round()
      .catch(noop)
      .then(() => setTimeout(repeat, RENEW_EVERY).unref());
  if (!renewed.has(cache)) setTimeout(repeat, 0).unref();
  renewed.add(cache);

  return async () => {
    const roster = rosterIn(cores());
    if (!roster) return 'unshared';
    const others = renew(...roster).then((ids) => readRecords(...roster, ids));
    return orIfDown(others, 'unreachable' as const);
  };
}
