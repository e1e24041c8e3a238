// The backend that keeps each entry in a file.
import { createHash } from 'node:crypto';
import { open, readFile, rm, stat, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { KeyedQueue, mapLimit, noop } from '../../common/async';
import { sameBytes } from '../../common/bytes';
import { LOCK_PREFIX, type Backend } from '../backend';
import { CulledStore, FIRST_READ, neededLength, type CullLimits, type Visit } from '../culling';
import { envelop, ENVELOPE_SIZE, isLive, unwrap } from '../envelope';
import { namesIn, remove, replaceFile, unlessMissing, type Condition } from './file-lock';

// Only names of these shapes are ever removed, so the directory may hold other files.
const ENTRY = /^[\da-f]{16}-[\da-f]{40}\.cache$/;
const LEFTOVER = /^(lock|[\da-f]{16})-[\da-f]{40}\.cache\.(lock|[\da-f-]{36}\.tmp)$/;
const LOCK_ENTRY = /^lock-[\da-f]{40}\.cache$/;
const LEFTOVER_AGE = 60_000;
// A cull has the same concurrency as a read. With less, it could not keep up in a busy process.
const OPEN_FILES = 16;

// Hexadecimal, because some file systems ignore case.
const hex = (text: string, length: number): string =>
  createHash('sha256').update(text).digest('hex').slice(0, length);

/** Reads what a cull needs to know of an entry. */
async function inspect(path: string): Promise<{ live: boolean; written: number; head: Buffer } | undefined> {
  const file = await unlessMissing(open(path));
  if (!file) return undefined;
  const read = async (length: number): Promise<Buffer> => {
    const buffer = Buffer.allocUnsafe(ENVELOPE_SIZE + length);
    const { bytesRead } = await file.read(buffer, { position: 0 });
    return buffer.subarray(0, bytesRead);
  };
  try {
    const start = await read(FIRST_READ);
    const length = neededLength(start.subarray(ENVELOPE_SIZE));
    const head = (length > FIRST_READ ? await read(length) : start).subarray(ENVELOPE_SIZE);
    return { live: isLive(start), written: (await file.stat()).mtimeMs, head };
  } finally {
    await file.close();
  }
}

/** Removes a file if a killed writer or a lapsed lock has left it behind. */
async function sweep(directory: string, name: string): Promise<void> {
  const path = join(directory, name);
  const lapsed = async (): Promise<boolean> => (await inspect(path))?.live === false;
  if (LOCK_ENTRY.test(name) && (await lapsed())) await replaceFile(path, undefined, lapsed);
  if (!LEFTOVER.test(name)) return;
  const changed = (await unlessMissing(stat(path)))?.ctimeMs ?? Infinity;
  if (Date.now() - changed > LEFTOVER_AGE) await rm(path, { recursive: true, force: true });
}

/** One file per entry, in a directory that several processes may share. */
export class FileBackend extends CulledStore implements Backend {
  readonly #directory: string;
  readonly #writes = new KeyedQueue();

  constructor(directory: string, limits: CullLimits, report: (error: unknown) => void) {
    super(limits, report);
    this.#directory = directory;
  }

  getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    return mapLimit(keys, OPEN_FILES, (key) => this.#read(key));
  }

  async set(key: string, value: Buffer, ttl: number): Promise<boolean> {
    try {
      return await this.#replace(key, value, ttl, () => Promise.resolve(true));
    } catch (error) {
      // A miss is better than the value that this one was to replace, and this needs neither room nor a descriptor.
      await unlink(this.#path(key)).catch(noop);
      throw error;
    }
  }

  swap(key: string, expected: Buffer | undefined, value: Buffer | undefined, ttl: number): Promise<boolean> {
    return this.#replace(key, value, ttl, async () => sameBytes(await this.#read(key), expected));
  }

  async delete(key: string): Promise<boolean> {
    let wasLive = false;
    await this.#replace(key, undefined, 0, async () => {
      wasLive ||= (await this.#read(key)) !== undefined;
      return true;
    });
    return wasLive;
  }

  async clear(namespace: string): Promise<void> {
    await this.evict(await this.#entries(`${hex(namespace, 16)}-`));
  }

  protected async count(): Promise<number> {
    let count = 0;
    for (const name of await namesIn(this.#directory)) {
      if (ENTRY.test(name)) count++;
      else await sweep(this.#directory, name);
    }
    return count;
  }

  protected async survey(visit: Visit): Promise<void> {
    await mapLimit(await this.#entries(), OPEN_FILES, async (path) => {
      const entry = await inspect(path);
      if (entry?.live) visit(path, entry.written, entry.head);
      else if (entry) await remove(path);
    });
  }

  protected evict(paths: string[]): Promise<unknown> {
    return mapLimit(paths, OPEN_FILES, remove);
  }

  #path(key: string): string {
    const namespace = /^[^:]*:[^:]*:/.exec(key)?.[0] ?? '';
    const group = key.startsWith(LOCK_PREFIX) ? 'lock' : hex(namespace, 16);
    return join(this.#directory, `${group}-${hex(key, 40)}.cache`);
  }

  async #read(key: string): Promise<Buffer | undefined> {
    return unwrap(await unlessMissing(readFile(this.#path(key))));
  }

  #replace(key: string, value: Buffer | undefined, ttl: number, condition: Condition): Promise<boolean> {
    return this.#writes.run(key, async () => {
      if (value) await this.beforeWrite(key);
      const replace = (): Promise<boolean> =>
        replaceFile(this.#path(key), value && envelop(value, ttl), condition);
      return value ? this.withSpace(replace) : replace();
    });
  }

  async #entries(start = ''): Promise<string[]> {
    const isEntry = (name: string): boolean => name.startsWith(start) && ENTRY.test(name);
    return (await namesIn(this.#directory)).filter(isEntry).map((name) => join(this.#directory, name));
  }
}
