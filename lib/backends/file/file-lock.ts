// Replaces and removes files atomically, among processes that may die at any point.
import { mkdir, readdir, rename, rm, rmdir, unlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { noop } from '../../common/async';
import { uniqueId } from '../../common/bytes';
import { codeOf } from '../../common/errors';
import { isFull } from '../backend';
import { handOver, makeDirectory } from './ownership';

export type Condition = () => Promise<boolean>;

// A lock is broken after this many milliseconds. A holder needs about one, and a slow one just starts again.
const PATIENCE = 250;
const MAX_WAIT = 10_000;
const REMOVAL_ROUNDS = 10;
// What renaming onto a directory gives when that is in use; EPERM on Windows.
const TAKEN: unknown[] = ['ENOTEMPTY', 'EEXIST', 'EPERM'];

/** `undefined` in place of the error for a file that is not there. */
export async function unlessMissing<T>(call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  }
}

const existed = async (call: Promise<void>): Promise<boolean> =>
  (await unlessMissing(call.then(() => true))) ?? false;

export const remove = (path: string): Promise<boolean> => existed(unlink(path));
export const namesIn = async (path: string): Promise<string[]> => (await unlessMissing(readdir(path))) ?? [];

async function acquire(draft: string, lock: string): Promise<void> {
  const started = performance.now();
  let watched = { holder: '', since: started };
  for (;;) {
    try {
      return await rename(draft, lock);
    } catch (error) {
      if (!TAKEN.includes(codeOf(error)) || performance.now() - started > MAX_WAIT) throw error;
    }
    const [holder] = await namesIn(lock);
    if (holder === undefined) await rmdir(lock).catch(noop);
    else if (holder !== watched.holder) watched = { holder, since: performance.now() };
    else if (performance.now() - watched.since > PATIENCE) await remove(join(lock, holder));
    await sleep(Math.random() * 3);
  }
}

/**
 * Removes a file when the disk has no room for a lock. A writer that had already read the file could put it
 * back, so after each removal this breaks the lock and checks again.
 */
async function removeWithoutLock(path: string, condition: Condition): Promise<boolean> {
  const lock = `${path}.lock`;
  for (let round = 0; round < REMOVAL_ROUNDS; round++) {
    if (!(await condition()) || !(await remove(path))) return round > 0;
    for (const holder of await namesIn(lock)) await remove(join(lock, holder));
  }
  throw new Error('the disk is full, and the entry is written again as fast as it is removed');
}

/**
 * Replaces a file, or removes it if there is no `content`, provided that `condition` holds; one process
 * at a time. Returns whether it wrote or removed something.
 *
 * The lock is a directory that holds the new content under a unique name. Breaking a dead holder's lock
 * deletes that file, so a holder that was only paused has nothing left to move into place.
 */
export async function replaceFile(
  path: string,
  content: Buffer | undefined,
  condition: Condition,
): Promise<boolean> {
  const lock = `${path}.lock`;
  let removed = false;
  for (;;) {
    const id = uniqueId();
    // This directory becomes the lock.
    const draft = `${path}.${id}.tmp`;
    const held = join(lock, id);
    try {
      if (!(await existed(mkdir(draft, { mode: 0o700 })))) {
        // A removal does not create the cache directory, which might then belong to the wrong user.
        if (!content) return removed;
        makeDirectory(dirname(path));
        await mkdir(draft, { mode: 0o700 });
      }
      await writeFile(join(draft, id), content ?? '', { flag: 'wx', mode: 0o600 });
      handOver([join(draft, id), draft], dirname(path), path);
      await acquire(draft, lock);
      const holds = await condition();
      if (holds && !content) removed = (await remove(path)) || removed;
      const writes = holds && content !== undefined;
      if (await existed(writes ? rename(held, path) : unlink(held))) return writes || removed;
    } catch (error) {
      await Promise.all([draft, held].map((left) => rm(left, { recursive: true, force: true }).catch(noop)));
      if (content || !isFull(error)) throw error;
      return (await removeWithoutLock(path, condition)) || removed;
    } finally {
      // This fails, as it should, if another process has already taken the lock.
      await rmdir(lock).catch(noop);
    }
  }
}
