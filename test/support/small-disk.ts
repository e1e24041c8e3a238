// A small disk, mounted in a namespace of the test's own.
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { run } from './processes';
import { tempDir } from './servers';

/** For `describeWith`. Some containers allow no such namespace. */
export const SMALL_DISK =
  spawnSync('unshare', ['-rm', 'true']).status === 0 ? 'unshare' : 'a mount namespace';

/** Runs `scriptFor(dir)` in Node, with a tmpfs of these limits at `dir`, and gives the JSON that it prints. */
export async function runOnSmallDisk(limits, scriptFor) {
  const dir = tempDir();
  const shell = 'mount -t tmpfs -o "$1" tmpfs "$2" && exec "$0" --no-warnings -e "$3"';
  try {
    const args = ['-rm', 'sh', '-c', shell, process.execPath, limits, dir, scriptFor(dir)];
    const { stdout, stderr } = await run('unshare', args);
    expect(stderr).toBe('');
    return JSON.parse(stdout);
  } finally {
    rmSync(dir, { recursive: true });
  }
}
