// Warns of a loaded copy of a driver that no watch covers, as when an ORM has installed its own.
import { clearTimeout, setTimeout } from '../common/async';
import { processWide } from '../common/state';
import type { Adapter, Watcher } from './watcher';

// Not at once, as the next line may watch the other copy. An ORM may load its own only when it connects.
const DELAYS = [0, 5000, 60_000];

/** The copies that have been watched, or warned of. */
const known = processWide('driver copies', () => new Set<unknown>());

export function lookForCopies({ name, copies }: Adapter, module: object, watcher: Watcher): void {
  if (!copies) return;
  known.add(copies.identify(module));
  const look = (): void => {
    // A bundle has no list of modules.
    const loaded = (typeof require === 'function' && require.cache) || {};
    for (const file of Object.keys(loaded).filter((path) => copies.file.test(path))) {
      const copy = copies.identify(loaded[file]?.exports as object);
      if (copy === undefined || known.has(copy)) continue;
      known.add(copy);
      process.emitWarning(
        `watchDatabase: another copy of ${name} is loaded from ${file}, and its queries are not watched. ` +
          'Pass that copy to watchDatabase too, or run "npm dedupe".',
        'CacheDatabaseWarning',
      );
    }
  };
  const timers = DELAYS.map((delay) => setTimeout(look, delay).unref());
  watcher.onStop(() => timers.forEach(clearTimeout));
}
