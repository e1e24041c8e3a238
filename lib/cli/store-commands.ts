// The commands that open the app's store: expire, clear, createcachetable and check.
import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BULK_DEADLINE, LOCK_PREFIX } from '../backends/backend';
import type { RedisBackend } from '../backends/redis/redis';
import { SqlBackend } from '../backends/sql/sql';
import { connectLimit } from '../cache/config/servers';
import type { CacheUrl } from '../cache/config/url';
import { CacheCore } from '../cache/core/core';
import { expirePage, expirePrefix, expireTags, withoutLineEnd } from '../cache/expire';
import type { Store } from '../cache/store/store';
import { ValueCache } from '../cache/values/cache';
import type { Cdn } from '../cdn/cdn';
import { callProvider, type Provider } from '../cdn/provider';
import { toProviders } from '../cdn/services';
import { allOrThrow, noop } from '../common/async';
import { uniqueId } from '../common/bytes';
import { messageOf, show } from '../common/errors';
import { encodeRecord, Kind } from '../common/record';
import { print, printError, type Flags, type Invocation } from './command';

// Nobody is waiting for a page here, and a first connection may be slow.
const DEADLINE = 5;

/** Opens the cache that the command line names for the time of `work`. */
async function withCache<T>(
  flags: Flags,
  work: (core: CacheCore) => Promise<T>,
  { appDeadline = false } = {},
): Promise<T> {
  const { cache: backend = process.env.CACHE_URL, cdn = process.env.CDN_URL?.match(/\S+/g) ?? [] } = flags;
  if (!backend) throw new TypeError('which cache? Give --cache URL, or set CACHE_URL');
  toProviders(cdn, flags.cdn ? '--cdn' : 'CDN_URL');
  const deadline = appDeadline || /[?&]deadline=/.test(backend) ? undefined : DEADLINE;
  // Culling is left to the app, whose limits may be set in its code.
  const maxEntries = Number.MAX_SAFE_INTEGER;
  const core = new CacheCore({ backend, deadline, maxEntries, cdn, onError: noop }, '--cache');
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
    throw new TypeError(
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
    } else throw new TypeError(`--${flag} needs a ${flag} after it`);
  }
  const bad = targets.find(({ kind, name }) => (kind === 'tag' ? !name : !/^(\/|https?:\/\/)/i.test(name)));
  if (bad) throw new TypeError(`${show(bad.name)} is no path: start it with "/", or use --tag for a tag`);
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
      throw new TypeError(`only a postgres:// or sqlite:// cache has a table, and this is ${store.name}`);
    if (values['dry-run']) print(`${backend.definition};`);
    else if (await breaker.write(() => backend.createTable())) print(`Created the table ${backend.table}`);
    else print(`The table ${backend.table} already exists, and is left as it is`);
  });
}

// `check` tries each server and CDN as the app would, and looks for settings that will cause trouble.

// Enough that some of them belong to another shard, if the server is part of a cluster.
const KEYS_READ = 50;

/** The app's first calls may miss their deadline while it connects, and that is no fault. */
async function connect(store: Store, key: string, limit: number): Promise<void> {
  const giveUp = performance.now() + limit;
  for (;;) {
    try {
      return void (await store.read([key]));
    } catch (error) {
      if (!messageOf(error).includes('within the deadline') || performance.now() > giveUp) throw error;
    }
    await sleep(50);
  }
}

/** Makes each kind of call, on keys that start with `prefix`. Returns how long a read took, in milliseconds. */
async function tryCalls(store: Store, prefix: string): Promise<number> {
  const { backend, breaker } = store;
  const [key, lock] = [`${prefix}0`, LOCK_PREFIX + uniqueId()];
  const [first, second] = [encodeRecord(key, Kind.lock, { id: 1 }), encodeRecord(key, Kind.lock, { id: 2 })];
  await store.write(key, first, 60_000);
  const started = performance.now();
  const [stored] = await store.read(Array.from({ length: KEYS_READ }, (_, index) => prefix + index));
  const took = performance.now() - started;
  const isKept =
    stored?.record &&
    (await store.swap(key, first, second, 60_000)) &&
    (await store.swap(lock, undefined, first, 60_000)) &&
    (await store.swap(lock, first, undefined, 1));
  if (!isKept) throw new Error('it lost what it was given');
  await breaker.write(async () => backend.clear?.(prefix), BULK_DEADLINE);
  await store.remove(key);
  return took;
}

function ownerWarnings(url: CacheUrl): string[] {
  if (url.scheme !== 'file' && url.scheme !== 'sqlite') return [];
  const path = url.filePath();
  const user = process.geteuid?.();
  const paths = url.scheme === 'file' ? [path] : [path, dirname(path)];
  const warnings = paths.flatMap((each) => {
    const stats = statSync(each, { throwIfNoEntry: false });
    if (!stats) return url.scheme === 'file' ? `${each} did not exist; see that the app's user owns it` : [];
    if (user === undefined || stats.uid === user) return [];
    return `${each} belongs to user ${stats.uid}, and this check ran as user ${user}; run it as the app's user`;
  });
  return warnings.slice(0, 1);
}

function evictionWarning(info: string): string[] {
  const advice = 'set maxmemory, and maxmemory-policy to allkeys-lru';
  if (/^maxmemory:0$/m.test(info)) return [`Redis cannot evict, as it has no memory limit; ${advice}`];
  if (!/^maxmemory_policy:noeviction$/m.test(info)) return [];
  return [`Redis cannot evict under noeviction, and will refuse writes when it is full; ${advice}`];
}

async function evictionWarnings(url: CacheUrl, { backend, breaker }: Store): Promise<string[]> {
  if (!url.scheme.startsWith('redis')) return [];
  try {
    const infos = await breaker.read(() => (backend as RedisBackend).memoryInfo());
    return [...new Set(infos.flatMap(evictionWarning))];
  } catch (error) {
    return messageOf(error).includes('NOPERM')
      ? ['cannot tell whether Redis can evict: INFO is not allowed']
      : [];
  }
}

type Line = [verdict: 'ok' | 'warning' | 'FAILED', name: string, text: string];

async function checkServer(core: CacheCore, store: Store): Promise<Line[]> {
  const { name } = store;
  if (store.isLocal) return [['ok', name, 'inside the process, with no server to reach']];
  const url = core.settings.backend as CacheUrl;
  const prefix = `${core.namespace}check:${uniqueId()}:`;
  const warnings: string[] = [];
  let result: Line;
  try {
    warnings.push(...ownerWarnings(url));
    await connect(store, prefix, connectLimit(url, core.settings.deadline ?? 0));
    const took = await tryCalls(store, prefix).finally(async () => {
      warnings.push(...(await evictionWarnings(url, store)));
    });
    result = ['ok', name, `wrote, read (${took.toFixed(1)} ms), replaced and removed an entry`];
  } catch (error) {
    result = ['FAILED', name, messageOf(error).replace(`cachepage: ${name}: `, '')];
  }
  return [result, ...warnings.map((warning): Line => ['warning', name, warning])];
}

/** Purges a label that no page has, so the check costs the CDN no page. */
function checkCdn(cdn: Cdn, provider: Provider): Promise<Line[]> {
  const started = performance.now();
  return callProvider(provider, [cdn.labelOf(`check:${uniqueId()}`)]).then(
    () => [['ok', provider.name, `purged an unused label (${(performance.now() - started).toFixed(1)} ms)`]],
    (error: Error) => [['FAILED', provider.name, messageOf(error.cause)]],
  );
}

async function checkAll(core: CacheCore): Promise<boolean> {
  const { shards, cdn } = core;
  const servers = shards.map(({ store }) => checkServer(core, store));
  const cdns = cdn?.providers.map((provider) => checkCdn(cdn, provider)) ?? [];
  const lines = (await Promise.all([...servers, ...cdns])).flat();
  for (const [verdict, name, text] of lines) print(`${verdict.padEnd(8)}${name}: ${text}`);
  return lines.every(([verdict]) => verdict !== 'FAILED');
}

export const check = ({ values }: Invocation): Promise<boolean> =>
  withCache(values, checkAll, { appDeadline: true });
