import { mkdir, readdir, rename, rm, rmdir, unlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { noop } from '../common/async';
import { codeOf } from '../common/errors';
import { uniqueId } from '../common/hash';

// A holder needs about a millisecond. Taking the lock from one that is merely slow makes it start again.
const PATIENCE = 250;
const MAX_WAIT = 10_000;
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

export const existed = async (call: Promise<void>): Promise<boolean> =>
  (await unlessMissing(call.then(() => true))) ?? false;

async function acquire(draft: string, lock: string): Promise<void> {
  const started = performance.now();
  let watched = { holder: '', since: started };
  for (;;) {
    try {
      return await rename(draft, lock);
    } catch (error) {
      if (!TAKEN.includes(codeOf(error)) || performance.now() - started > MAX_WAIT) throw error;
    }
    const [holder] = (await unlessMissing(readdir(lock))) ?? [];
    if (holder === undefined) await rmdir(lock).catch(noop);
    else if (holder !== watched.holder) watched = { holder, since: performance.now() };
    else if (performance.now() - watched.since > PATIENCE) await existed(unlink(join(lock, holder)));
    await sleep(Math.random() * 3);
  }
}

/**
 * Replaces a file, or removes it if there is no `content`, provided that `condition` holds; one process
 * at a time. Gives whether it wrote or removed something.
 *
 * The lock is a directory that holds the new content under a unique name. Breaking a dead holder's lock
 * deletes that file, so a holder that was only paused has nothing left to move into place.
 */
export async function replaceFile(
  path: string,
  content: Buffer | undefined,
  condition: () => Promise<boolean>,
): Promise<boolean> {
  const lock = `${path}.lock`;
  let removed = false;
  for (;;) {
    const id = uniqueId();
    const draft = `${path}.${id}.tmp`;
    const held = join(lock, id);
    try {
      await mkdir(draft, { recursive: true, mode: 0o700 });
      await writeFile(join(draft, id), content ?? '', { mode: 0o600 });
      await acquire(draft, lock);
      const holds = await condition();
      if (holds && !content) removed = (await existed(unlink(path))) || removed;
      const writes = holds && content !== undefined;
      if (await existed(writes ? rename(held, path) : unlink(held))) return writes || removed;
    } catch (error) {
      await Promise.all([draft, held].map((left) => rm(left, { recursive: true, force: true }).catch(noop)));
      throw error;
    } finally {
      // Fails, as it should, when the next holder has already moved in.
      await rmdir(lock).catch(noop);
    }
  }
}
