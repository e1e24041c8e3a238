// Keeps what root writes in another user's cache usable for that user.
import { lchownSync, mkdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';

/** When running as root, gives what it has made to the first of the `models` that belongs to another user. */
export function handOver(made: string[], ...models: string[]): void {
  if (process.geteuid?.() !== 0) return;
  const owner = models.map((path) => statSync(path, { throwIfNoEntry: false })).find((stats) => stats?.uid);
  try {
    if (owner) for (const path of made) lchownSync(path, owner.uid, owner.gid);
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
  if (mkdirSync(path, { recursive: true, mode: 0o700 })) handOver([path], parent);
}
