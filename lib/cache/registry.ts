// The process's caches, by alias.
import { CacheError, invalid, isObject, show } from '../common/errors';
import { getOrInsert, processWide } from '../common/state';
import type { CacheConfig } from './config/config';
import { CacheCore } from './core/core';
import { watchRequests } from './expiry/request-scope';
import type { Cache } from './values/api';
import { ValueCache } from './values/cache';

const DEFAULT = 'default';

const registry = processWide('caches', () => ({
  cores: new Map<string, CacheCore>(),
  handles: new Map<string, ValueCache>(),
  /** The caches that have no alias. */
  created: new Set<WeakRef<CacheCore>>(),
  isConfigured: false,
}));
const { cores, handles } = registry;

function coreNamed(alias: string, caller = 'cachepage'): CacheCore {
  let core = cores.get(alias);
  if (core) return core;
  if (alias !== DEFAULT) {
    const known = [...new Set([DEFAULT, ...cores.keys()])].join(', ');
    const message = `${caller}: unknown cache ${show(alias)}; configureCaches has set up: ${known}`;
    throw new CacheError('CACHEPAGE_UNKNOWN_CACHE', message);
  }
  cores.set(DEFAULT, (core = new CacheCore('locmem://', caller)));
  return core;
}

/** A handle resolves its alias on every call, so one obtained before `configureCaches` keeps working. */
const handleFor = (alias: string): ValueCache =>
  getOrInsert(handles, alias, () => new ValueCache(() => coreNamed(alias)));

/**
 * Sets up the process's caches by alias, in place of any earlier ones. Without a `default`, that one is
 * in memory. If one configuration is bad, it throws and changes nothing.
 */
export function configureCaches(configs: Readonly<Record<string, string | CacheConfig>>): void {
  if (!isObject(configs))
    throw invalid('configureCaches: its argument', 'an object of caches by alias', configs);
  const next = new Map<string, CacheCore>();
  for (const [alias, config] of Object.entries(configs)) {
    next.set(alias, new CacheCore(config, `configureCaches: ${alias}`));
  }
  for (const old of cores.values()) old.close().catch(old.report);
  cores.clear();
  for (const [alias, core] of next) cores.set(alias, core);
  registry.isConfigured = true;
}

/** Makes a cache that has no alias. Pass it wherever a `cache` option is taken. */
export function createCache(config: string | CacheConfig): Cache {
  const core = new CacheCore(config, 'createCache');
  registry.created.add(new WeakRef(core));
  // A closed cache opens again when it is used.
  return new ValueCache(() => ((core.isClosed = false), core));
}

/** The default cache: in memory, unless `configureCaches` says otherwise. */
export const cache: Cache = handleFor(DEFAULT);

/** The configured caches. */
export const caches = {
  /** The cache with this alias. An unknown one throws, and the error lists those that are known. */
  get(alias: string = DEFAULT): Cache {
    coreNamed(alias, 'caches.get');
    return handleFor(alias);
  },

  /** Whether a cache has this alias. */
  has(alias: string): boolean {
    return alias === DEFAULT || cores.has(alias);
  },
};

export function allCores(): CacheCore[] {
  coreNamed(DEFAULT);
  return [...cores.values()];
}

/** Every cache that may hold something, with or without an alias. */
export function openCores(): CacheCore[] {
  const open = allCores();
  for (const reference of registry.created) {
    const core = reference.deref();
    if (!core) registry.created.delete(reference);
    else if (core.isLocal || !core.isClosed) open.push(core);
  }
  return open;
}

/** Reads a `cache` option. An alias is resolved on use, because routes may be defined before `configureCaches` runs. */
export function coreResolver(choice: unknown, what: string): () => CacheCore {
  watchRequests();
  if (choice instanceof ValueCache) return choice.core;
  if (typeof choice !== 'string') throw invalid(what, 'an alias or a Cache', choice);
  if (registry.isConfigured) coreNamed(choice, what);
  return () => coreNamed(choice, what);
}
