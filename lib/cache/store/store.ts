// Reads and writes records on one server, in batches and within deadlines.
import { BULK_DEADLINE, isFull, type Backend } from '../../backends/backend';
import { MemoryBackend } from '../../backends/memory/memory';
import { mapLimit, noop, Retry, Semaphore } from '../../common/async';
import { uniqueId } from '../../common/bytes';
import { CacheError, isStoreFailure } from '../../common/errors';
import { decodeRecord, encodeRecord, Kind, type StoredRecord } from '../../common/record';
import type { Server } from '../config/servers';
import { Batcher } from './batcher';
import { CircuitBreaker } from './circuit-breaker';

/** What is stored under a key. */
export interface Stored {
  /** The raw bytes, to pass to `swap` as the expected value. */
  raw: Buffer;
  /** Absent when the bytes are damaged, or a piece of them is lost. */
  record: StoredRecord | undefined;
}

type Reader = (keys: readonly string[]) => Promise<(Stored | undefined)[]>;

interface Pieces {
  id: string;
  count: number;
}

const PIECES_AT_ONCE = 4;
// A write's deadline starts when it is sent, so it must not be sent to wait behind many others.
const WRITES_AT_ONCE = 64;
// The most bytes that may be queued for writing. Further writes are refused.
const MAX_QUEUED = 64 * 1024 * 1024;
const WRITE_OVERHEAD = 2000;
const MAX_KEYS_WAITING = 8000;
const MAX_WITHDRAWALS = 1000;
const OVERLOAD = 'too many calls are waiting';

export function metaOf<M>(stored: Stored | undefined, kind: Kind): M | undefined {
  return stored?.record?.kind === kind ? (stored.record.meta as M) : undefined;
}

/** Returns `fallback` if the store fails. The failure has already been reported to `onError`. */
export async function orIfDown<T, F>(call: Promise<T>, fallback: F): Promise<T | F> {
  try {
    return await call;
  } catch (error) {
    if (isStoreFailure(error)) return fallback;
    throw error;
  }
}

/** Backends take whole milliseconds. */
const whole = (ttl: number): number => Math.max(1, Math.ceil(ttl));

/**
 * Reads and writes records on one server. A call that fails, or misses its deadline, rejects with a store
 * failure. The deadline runs from when the call is sent.
 */
export class Store {
  readonly name: string;
  readonly backend: Backend;
  /** Whether the backend lives in this process, where it can neither fail nor be shared. */
  readonly isLocal: boolean;
  readonly deadline: number;
  readonly breaker: CircuitBreaker;
  readonly read: Reader;
  /** May read from a replica that lags. */
  readonly readLoosely: Reader;
  readonly #batchers: Batcher<Stored | undefined>[] = [];
  readonly #writes = new Semaphore(WRITES_AT_ONCE);
  /** The records that must not stay in the store, such as a lock that nobody holds. */
  readonly #withdrawals = new Set<{ key: string; bytes: Buffer; lapsesAt: number }>();
  readonly #retry = new Retry({
    isNeeded: () => this.#withdrawals.size > 0,
    attempt: () => this.#withdrawAll(),
    delays: [100, 100],
  });
  #queued = 0;

  constructor(
    server: Server,
    private readonly namespace: string,
    private readonly report: (error: unknown) => void,
  ) {
    const { backend } = server;
    this.name = server.name;
    this.backend = backend;
    this.isLocal = backend instanceof MemoryBackend;
    this.deadline = server.deadline;
    this.breaker = new CircuitBreaker(server, report);
    this.read = this.#reader((keys) => backend.getMany(keys));
    const replica = backend.getManyFromReplica?.bind(backend);
    this.readLoosely = replica ? this.#reader(replica) : this.read;
  }

  /** Throws if so many reads are waiting that a visitor is better served without the store. */
  checkLoad(): void {
    if (this.#batchers.some(({ keysWaiting }) => keysWaiting > MAX_KEYS_WAITING)) throw this.fail(OVERLOAD);
  }

  /** Whether so many writes are waiting that the next would be refused. */
  get isWriteQueueFull(): boolean {
    return this.#queued > MAX_QUEUED;
  }

  /** Reports a store failure, and returns it. */
  fail(problem: string): CacheError {
    const failure = new CacheError('CACHEPAGE_STORE_FAILED', `cachepage: ${this.name}: ${problem}`);
    this.report(failure);
    return failure;
  }

  /** Writes a record. If the store declines it, the old record is deleted, since it was meant to be replaced. */
  async write(key: string, record: Buffer, ttl: number): Promise<boolean> {
    const bytes = await this.#fit(key, record, ttl);
    if (bytes && (await this.#set(key, bytes, ttl))) return true;
    await this.remove(key);
    return false;
  }

  async swap(
    key: string,
    expected: Buffer | undefined,
    record: Buffer | undefined,
    ttl: number,
  ): Promise<boolean> {
    const bytes = record && (await this.#fit(key, record, ttl));
    if (record && !bytes) return false;
    const swap = (): Promise<boolean> => this.backend.swap(key, expected, bytes, whole(ttl));
    return bytes ? this.#put(key, bytes, ttl, swap, !expected) : this.#change(swap);
  }

  /** Removes these bytes from the key once the store answers, and leaves anything else that it holds by then. */
  withdraw(key: string, bytes: Buffer, ttl: number): void {
    if (this.#withdrawals.size < MAX_WITHDRAWALS)
      this.#withdrawals.add({ key, bytes, lapsesAt: performance.now() + ttl });
    this.#retry.start();
  }

  remove(key: string): Promise<boolean> {
    return this.#change(() => this.backend.delete(key));
  }

  async clear(): Promise<void> {
    const clear = this.backend.clear?.bind(this.backend);
    if (clear) await this.#change(() => clear(this.namespace), BULK_DEADLINE);
  }

  async close(): Promise<void> {
    if (!this.isLocal) await this.breaker.drain();
    // What one more try does not withdraw is left to lapse.
    await this.#withdrawAll().catch(noop);
    this.#withdrawals.clear();
    await this.backend.close?.();
    this.breaker.reset();
  }

  async #withdrawAll(): Promise<void> {
    for (const record of this.#withdrawals) {
      if (performance.now() <= record.lapsesAt) {
        if (this.breaker.isOpen) continue;
        // It goes to the back in case it fails, as the others may be on a node of the cluster that is up.
        this.#withdrawals.delete(record);
        this.#withdrawals.add(record);
        await this.swap(record.key, record.bytes, undefined, 1);
      }
      this.#withdrawals.delete(record);
    }
  }

  #set(key: string, bytes: Buffer, ttl: number): Promise<boolean> {
    const deleteIfFull = async (error: unknown): Promise<never> => {
      // A miss is better than the value that this one was to replace.
      if (isFull(error)) await this.backend.delete(key).catch(noop);
      throw error;
    };
    const set = (): Promise<boolean> => Promise.resolve(this.backend.set(key, bytes, whole(ttl)));
    return this.#put(key, bytes, ttl, () => set().catch(deleteIfFull), true);
  }

  /**
   * A change that stores bytes. Unlike a delete, it is refused when the queue is full. A new record that is stored
   * after its deadline is withdrawn, as it may have undone a later call.
   */
  async #put(
    key: string,
    bytes: Buffer,
    ttl: number,
    work: () => Promise<boolean>,
    isNew: boolean,
  ): Promise<boolean> {
    if (this.#writes.isFull && this.isWriteQueueFull) throw this.fail(OVERLOAD);
    const size = this.#writes.isFull ? bytes.length + WRITE_OVERHEAD : 0;
    let sent: Promise<boolean> | undefined;
    this.#queued += size;
    try {
      return await this.#change(() => (sent = work()));
    } catch (error) {
      if (isNew) Promise.resolve(sent).then((isStored) => isStored && this.withdraw(key, bytes, ttl), noop);
      throw error;
    } finally {
      this.#queued -= size;
    }
  }

  #change<T>(work: () => Promise<T>, deadline?: number): Promise<T> {
    return this.isLocal ? work() : this.#writes.run(() => this.breaker.write(work, deadline));
  }

  #reader(fetch: Backend['getMany']): Reader {
    const load: Reader = async (keys) => {
      const values = await (this.isLocal ? fetch(keys) : this.breaker.read(() => fetch(keys)));
      const found = keys.map((key, index) => {
        const raw = values[index];
        return raw ? { raw, record: decodeRecord(key, raw) } : undefined;
      });
      for (const [index, stored] of found.entries()) {
        const pieces = metaOf<Pieces>(stored, Kind.pieces);
        if (stored && pieces) stored.record = await this.#assemble(keys[index] as string, pieces);
      }
      return found;
    };
    if (this.isLocal) return load;
    const batcher = new Batcher(load);
    this.#batchers.push(batcher);
    return (keys) => batcher.read(keys);
  }

  #pieceKeys({ id, count }: Pieces): string[] {
    return Array.from({ length: count }, (_, index) => `${this.namespace}c:${id}:${index}`);
  }

  /** Splits an oversized record into pieces. Their keys are unique to this write, so two writes cannot mix. */
  async #fit(key: string, record: Buffer, ttl: number): Promise<Buffer | undefined> {
    const size = this.backend.maxValueSize ?? Infinity;
    if (record.length <= size) return record;
    const pieces = { id: uniqueId(), count: Math.ceil(record.length / size) };
    const written = await mapLimit([...this.#pieceKeys(pieces).entries()], PIECES_AT_ONCE, ([index, name]) =>
      this.#set(name, record.subarray(index * size, (index + 1) * size), ttl),
    );
    return written.every(Boolean) ? encodeRecord(key, Kind.pieces, pieces) : undefined;
  }

  async #assemble(key: string, pieces: Pieces): Promise<StoredRecord | undefined> {
    const parts = await mapLimit(this.#pieceKeys(pieces), PIECES_AT_ONCE, async (name) => {
      const [part] = await this.breaker.read(() => this.backend.getMany([name]));
      return part;
    });
    return parts.every((part) => part !== undefined) ? decodeRecord(key, Buffer.concat(parts)) : undefined;
  }
}
