// The commands that change a store: expire, clear and createcachetable.
import { statSync } from 'node:fs';
import { SqlBackend } from '../backends/sql/sql';
import { toProviders } from '../cdn/config';
import type { CacheUrl } from '../cache/config/url';
import { ValueCache } from '../cache/values/cache';
import { CacheCore } from '../cache/core/core';
import { expirePage, expirePrefix, expireTags, withoutLineEnd } from '../cache/expire';
import { allOrThrow, noop } from '../common/async';
import { show } from '../common/errors';
import { asUsage, print, printError, UsageError, type Flags, type Invocation } from './command';

// Nobody is waiting for a page here, and a first connection may be slow.
const DEADLINE = 5;

/** Opens the cache that the command line names for the time of `work`. */
export async function withCache<T>(
  flags: Flags,
  work: (core: CacheCore) => Promise<T>,
  { appDeadline = false } = {},
): Promise<T> {
  const { cache: backend = process.env.CACHE_URL, cdn = process.env.CDN_URL?.match(/\S+/g) ?? [] } = flags;
  if (!backend) throw new UsageError('which cache? Give --cache URL, or set CACHE_URL');
  asUsage(() => toProviders(cdn, flags.cdn ? '--cdn' : 'CDN_URL'));
  const deadline = appDeadline || /[?&]deadline=/.test(backend) ? undefined : DEADLINE;
  // Culling is left to the app, whose limits may be set in its code.
  const maxEntries = Number.MAX_SAFE_INTEGER;
  const core = asUsage(() => new CacheCore({ backend, deadline, maxEntries, cdn, onError: noop }, '--cache'));
  try {
    return await work(core);
  } finally {
    await core.cdn?.drain();
    await core.close();
  }
}

/** Refuses a store that cannot be the app's, in which the command would succeed and change nothing. */
function requireAppsStore(core: CacheCore, command: string): void {
  if (core.isLocal) {
    throw new UsageError(
      `${command} cannot reach a memory or dummy cache: it lives inside the app's own process, and this one ` +
        'would only change an empty copy. Use the dashboard or the API in the app, or a shared store.',
    );
  }
  const url = core.settings.backend as CacheUrl;
  const what = { file: 'directory', sqlite: 'database' }[url.scheme];
  if (!what || statSync(url.filePath(), { throwIfNoEntry: false })) return;
  throw new Error(
    `the ${what} ${url.filePath()} does not exist. Is that the app's cache, and on this machine?`,
  );
}

type Target = { kind: string; name: string };

/** `--tag` and `--prefix` apply to the names after them, or, if none follows, to the names before them. */
function targetsOf({ tokens }: Invocation): Target[] {
  // Only the operands, which have no name, and the flags that have no value.
  const words = tokens.filter(({ name, value }) => (name === undefined) !== (value === undefined));
  const targets: Target[] = [];
  let kind = 'page';
  for (const [index, { name: flag, value = '' }] of words.entries()) {
    if (flag === undefined) targets.push({ kind, name: withoutLineEnd(value) });
    else if (words[index + 1]?.kind === 'positional') kind = flag;
    else if (targets.length > 0 && targets.every((target) => target.kind === 'page')) {
      for (const target of targets) target.kind = flag;
    } else throw new UsageError(`--${flag} needs a ${flag} after it`);
  }
  const bad = targets.find(({ kind, name }) => (kind === 'tag' ? !name : !/^(\/|https?:\/\/)/i.test(name)));
  if (bad) throw new UsageError(`${show(bad.name)} is no path: start it with "/", or use --tag for a tag`);
  return targets;
}

/** They are part of the command's answer, so they are printed as such, even where Node's warnings are off. */
function printExpiryWarnings(): void {
  const listeners = process.listeners('warning');
  process.removeAllListeners('warning').on('warning', (warning) => {
    if (warning.name === 'CacheExpiryWarning') printError(warning.message);
    else for (const listener of listeners) listener(warning);
  });
}

export function expire(invocation: Invocation): Promise<void> {
  const targets = targetsOf(invocation);
  printExpiryWarnings();
  return withCache(invocation.values, async (core) => {
    requireAppsStore(core, 'expire');
    const cache = new ValueCache(() => core);
    const expireOne = async ({ kind, name }: Target): Promise<void> => {
      await (kind === 'tag' ? expireTags : kind === 'prefix' ? expirePrefix : expirePage)(name, { cache });
      print(`Expired ${kind} ${name}`);
    };
    // Run concurrently, the expiries share one purge, and a failing CDN cannot stop any from reaching the store.
    if (core.cdn) await allOrThrow(targets.map(expireOne));
    else for (const target of targets) await expireOne(target);
  });
}

export function clear({ values }: Invocation): Promise<void> {
  return withCache(values, async (core) => {
    requireAppsStore(core, 'clear');
    await core.clear();
    const { keyPrefix } = core.settings;
    print(`Cleared the cache with ${keyPrefix ? `the prefix ${keyPrefix}` : 'no prefix'}`);
  });
}

export function createCacheTable({ values }: Invocation): Promise<void> {
  return withCache({ ...values, cdn: [] }, async ({ shards: [{ store }] }) => {
    const { backend, breaker } = store;
    if (!(backend instanceof SqlBackend))
      throw new UsageError(`only a postgres:// or sqlite:// cache has a table, and this is ${store.name}`);
    if (values['dry-run']) print(`${backend.definition};`);
    else if (await breaker.write(() => backend.createTable())) print(`Created the table ${backend.table}`);
    else print(`The table ${backend.table} already exists, and is left as it is`);
  });
}
