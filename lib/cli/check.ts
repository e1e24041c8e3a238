// The `check` command: tries each server and CDN as the app would, and looks for settings that will cause trouble.
import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BULK_DEADLINE, LOCK_PREFIX } from '../backends/backend';
import type { RedisBackend } from '../backends/redis/redis';
import { connectLimit } from '../cache/config/servers';
import type { CacheUrl } from '../cache/config/url';
import type { CacheCore } from '../cache/core/core';
import type { Store } from '../cache/store/store';
import type { Cdn } from '../cdn/cdn';
import { callProvider, type Provider } from '../cdn/provider';
import { messageOf } from '../common/errors';
import { uniqueId } from '../common/hash';
import { encodeRecord, Kind } from '../common/record';
import { print, type Invocation } from './command';
import { withCache } from './store-commands';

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
