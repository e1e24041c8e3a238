// The backend that keeps entries in this process's memory.
import { ownCopy, sameBytes } from '../../common/bytes';
import { getOrInsert, processWide, shareClass } from '../../common/state';
import { LOCK_PREFIX, type Backend } from '../backend';
import { FrequencyCache } from './frequency-cache';

export const DEFAULT_MAX_SIZE = 64 * 1024 * 1024;
// What V8 spends on an entry, its place in the cache and the objects behind a Buffer.
const ENTRY_OVERHEAD = 450;

/** The process's own memory. Beside bytes it holds ready objects, which is what makes a hit cheap. */
export class MemoryBackend implements Backend {
  readonly #entries = new FrequencyCache<object>(DEFAULT_MAX_SIZE);
  // Apart from the other entries, so that a burst of entries cannot evict a lock that is held.
  readonly #locks = new FrequencyCache<object>(Infinity);

  resize(maxSize: number | undefined, maxEntries?: number): this {
    this.#entries.resize(maxSize, maxEntries);
    return this;
  }

  get isEmpty(): boolean {
    return this.#entries.count === 0;
  }

  getObject(key: string, now: number): object | undefined {
    return this.#entries.get(key, now);
  }

  /** `false` if the object is larger than the whole store. */
  setObject(key: string, item: object, size: number, expiresAt: number): boolean {
    return this.#entries.set(key, item, size + key.length + ENTRY_OVERHEAD, expiresAt);
  }

  deleteObject(key: string): void {
    this.#entries.delete(key);
  }

  getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    return Promise.resolve(keys.map((key) => this.#read(key)));
  }

  set(key: string, value: Buffer, ttl: number): Promise<boolean> {
    const size = value.length + key.length + ENTRY_OVERHEAD;
    return Promise.resolve(this.#home(key).set(key, ownCopy([value]), size, Date.now() + ttl));
  }

  swap(key: string, expected: Buffer | undefined, value: Buffer | undefined, ttl: number): Promise<boolean> {
    if (!sameBytes(this.#read(key), expected)) return Promise.resolve(false);
    return value ? this.set(key, value, ttl) : this.delete(key);
  }

  delete(key: string): Promise<boolean> {
    return Promise.resolve(this.#read(key) !== undefined && this.#home(key).delete(key));
  }

  clear(namespace: string): Promise<void> {
    for (const { key } of this.#entries.entries()) if (key.startsWith(namespace)) this.#entries.delete(key);
    return Promise.resolve();
  }

  #home(key: string): FrequencyCache<object> {
    return key.startsWith(LOCK_PREFIX) ? this.#locks : this.#entries;
  }

  #read(key: string): Buffer | undefined {
    return this.#home(key).get(key, Date.now()) as Buffer | undefined;
  }
}

shareClass('MemoryBackend', MemoryBackend);

/** Accepts every write and keeps nothing, so that code which uses a cache runs without one. */
export class DummyBackend extends MemoryBackend {
  override set = (): Promise<boolean> => Promise.resolve(true);
  override setObject = (): boolean => false;
}

shareClass('DummyBackend', DummyBackend);

const named = processWide('memory stores', () => new Map<string, MemoryBackend>());

/** One name is one store throughout the process. Without a name, the store is the caller's alone. */
export const memoryBackend = (name: string): MemoryBackend =>
  name === '' ? new MemoryBackend() : getOrInsert(named, name, () => new MemoryBackend());
