import { quickHash, uniqueId } from '../common/hash';
import { encodeRecord, Kind } from './record';
import { metaOf, type Store, type Stored } from './store';

/** The latest expiries in a store, by any process. */
export interface ExpiryLog {
  /** New whenever the log has been lost. */
  id: string;
  /** How many names it has ever taken. */
  count: number;
  /** The hashes of the last of them, four bytes each, oldest first. */
  recent: Buffer;
}

const KEPT = 256;
const APPEND_ATTEMPTS = 4;

export function logIn(stored: Stored | undefined): ExpiryLog | undefined {
  const meta = metaOf<{ id: string; count: number }>(stored, Kind.log);
  return meta && stored?.record && { id: meta.id, count: meta.count, recent: stored.record.payload };
}

/** The log's count after the last expiry of any of the names that it still holds, or 0. */
export function lastLogged({ count, recent }: ExpiryLog, names: readonly string[]): number {
  if (recent.length === 0) return 0;
  const hashes = new Set(names.map(quickHash));
  for (let back = 0; back < recent.length / 4; back++) {
    if (hashes.has(recent.readUInt32BE(recent.length - 4 * (back + 1)))) return count - back;
  }
  return 0;
}

/** Whether the log proves that none of the names was expired between two readings of it. */
export function provesUntouched(
  before: ExpiryLog | undefined,
  after: ExpiryLog | undefined,
  names: readonly string[],
): boolean {
  if (!before || before.id !== after?.id) return false;
  return after.count - before.count <= after.recent.length / 4 && lastLogged(after, names) <= before.count;
}

/** The log of one store. Losing it costs the renders under way their place in the cache, and nothing else. */
export class LogKeeper {
  readonly key: string;
  readonly #store: Store;
  #creating: Promise<ExpiryLog | undefined> | undefined;

  constructor(store: Store, namespace: string) {
    this.key = `${namespace}log`;
    this.#store = store;
  }

  async read(): Promise<Stored | undefined> {
    return (await this.#store.read([this.key]))[0];
  }

  /** The log in `stored`, or else a new one: a render cannot tell "never there" from "lost in between". */
  async ensure(stored: Stored | undefined): Promise<ExpiryLog | undefined> {
    return (
      logIn(stored) ?? (this.#creating ??= this.#create(stored).finally(() => (this.#creating = undefined)))
    );
  }

  async append(names: readonly string[]): Promise<void> {
    const added = Buffer.alloc(names.length * 4);
    names.forEach((name, index) => added.writeUInt32BE(quickHash(name), index * 4));
    for (let attempt = 0; attempt < APPEND_ATTEMPTS; attempt++) {
      const stored = await this.read();
      const log = logIn(stored);
      // Whoever has read a log that is now gone will find another id.
      if (!log) return;
      const recent = Buffer.concat([log.recent, added]).subarray(-KEPT * 4);
      if (await this.#replace(stored, { id: log.id, count: log.count + names.length, recent })) return;
    }
    await this.#store.remove(this.key);
  }

  async #create(damaged: Stored | undefined): Promise<ExpiryLog | undefined> {
    const log = { id: uniqueId(), count: 0, recent: Buffer.alloc(0) };
    return (await this.#replace(damaged, log)) ? log : logIn(await this.read());
  }

  #replace(old: Stored | undefined, { id, count, recent }: ExpiryLog): Promise<boolean> {
    return this.#store.swap(
      this.key,
      old?.raw,
      encodeRecord(this.key, Kind.log, { id, count }, recent),
      Infinity,
    );
  }
}
