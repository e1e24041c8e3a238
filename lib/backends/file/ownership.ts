// Keeps what root writes in another user's cache usable for that user.
import { lchownSync, mkdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';

export interface Owner {
  uid: number;
  gid: number;
}

/** When running as root, returns the first non-root owner of the paths, who should also own the new files. */
export function ownerToKeep(...paths: string[]): Owner | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  for (const path of paths) {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats && stats.uid !== 0) return { uid: stats.uid, gid: stats.gid };
  }
  return undefined;
}

/** Changes the owner of a file or directory, if `owner` is given. */
export function handOver(path: string, owner: Owner | undefined): void {
  try {
    if (owner) lchownSync(path, owner.uid, owner.gid);
  } catch (error) {
    // Some mounts and containers let nobody change an owner, and an app that runs as root must work there.
    if (!['EPERM', 'EINVAL', 'ENOTSUP'].includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
  }
}

/** Makes a private directory and its missing parents, each for the owner of the one above it. */
export function makeDirectory(path: string): void {
  if (statSync(path, { throwIfNoEntry: false })) return;
  const parent = dirname(path);
  if (parent !== path) makeDirectory(parent);
  // `recursive` lets another process make it first.
  if (mkdirSync(path, { recursive: true, mode: 0o700 })) handOver(path, ownerToKeep(parent));
}
