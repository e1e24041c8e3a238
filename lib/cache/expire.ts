// Expiry on demand: by path, by prefix and by tag.
import { allOrThrow, tracked } from '../common/async';
import { checkOptions, invalid, show } from '../common/errors';
import { pathOf } from '../http/url';
import { channels, debug, warnOnce } from '../observe/events';
import { expireThenPurge, warnIfUnshared, type CacheCore } from './core/core';
import { pageName, tagName, toTags, treeName } from './expiry/names';
import { ownScope } from './expiry/tag-scope';
import { allCores, coreResolver } from './registry';
import type { Cache } from './values/api';

const PATTERN = /\*|\/:[a-z_]/i;

/** A name to expire was probably meant otherwise. It may be a real name, so it is expired all the same. */
const warnOfSlip = (slip: string): void => warnOnce('CacheExpiryWarning', slip);

export function slipInPath(path: string): string | undefined {
  const at = path.search(PATTERN);
  if (at === -1) return undefined;
  const prefix = path.slice(0, path.lastIndexOf('/', at)) || '/';
  return (
    `${show(path)} is expired as one path, and not as a pattern. To expire all that lies below ${show(prefix)}, ` +
    'give that to expirePrefix, or to --prefix.'
  );
}

export function slipInTag(tag: string): string | undefined {
  if (!tag.includes(',')) return undefined;
  const tags = tag.split(',').map((part) => part.trim());
  return (
    `${show(tag)} is expired as one tag. To expire several, give expireTags the list ${JSON.stringify(tags)}, ` +
    `or write --tag ${tags.join(' ')}.`
  );
}

/** Where an expiry applies. */
export interface ExpireOptions {
  /** An alias or a `Cache`. Default: every configured cache. */
  cache?: string | Cache;
}

function coresFor(options: ExpireOptions | undefined, caller: string): CacheCore[] {
  checkOptions(options, ['cache'], caller);
  return options?.cache === undefined ? allCores() : [coreResolver(options.cache, `${caller}: cache`)()];
}

/** A name that was read from a file may still have its line end. It is expired both with that and without. */
export const withoutLineEnd = (name: string): string => name.replace(/\r?\n$|\r$/, '') || name;

/** Returns the paths to expire. A "?" or "#" may end the path or be a decoded part of it, so both are covered. */
export function pathsIn(target: unknown, caller: string): string[] {
  const text = target instanceof URL ? target.href : target;
  if (typeof text !== 'string' || !/^(\/|https?:\/\/)/i.test(text)) {
    throw invalid(`${caller}: path`, 'a path that starts with "/", or a full URL', target);
  }
  const slip = slipInPath(pathOf(withoutLineEnd(text)));
  if (slip) warnOfSlip(slip);
  const spellings = [withoutLineEnd(text), text];
  return [...new Set(spellings.flatMap((one) => (one.startsWith('/') ? [pathOf(one), one] : [pathOf(one)])))];
}

export function announce(kind: 'page' | 'prefix' | 'tags', targets: readonly string[]): void {
  debug('expired %s %o', kind, targets);
  channels.expire.publish({ kind, targets });
}

export async function expirePaths(
  cores: readonly CacheCore[],
  paths: readonly string[],
  { kind = 'page', waitForCdn }: { kind?: 'page' | 'prefix'; waitForCdn?: boolean } = {},
): Promise<void> {
  const names = [...new Set(paths.map(kind === 'page' ? pageName : treeName))];
  warnIfUnshared(cores);
  const expiry = tracked(allOrThrow(cores.map((core) => core.expire(names)))).then(() =>
    announce(kind, paths),
  );
  await expireThenPurge(expiry, cores, names, waitForCdn);
}

/**
 * Expires the page at a path, for every host, query string, variant and `keyPrefix`. Once it has resolved,
 * no later request gets the old page. Rejects if a store or a CDN cannot be reached.
 */
export async function expirePage(path: string | URL, options?: ExpireOptions): Promise<void> {
  await expirePaths(coresFor(options, 'expirePage'), pathsIn(path, 'expirePage'));
}

/** Expires a path and all below it, as `expirePage` does: `/blog` covers `/blog/7`, but not `/blogroll`. */
export async function expirePrefix(path: string | URL, options?: ExpireOptions): Promise<void> {
  await expirePaths(coresFor(options, 'expirePrefix'), pathsIn(path, 'expirePrefix'), { kind: 'prefix' });
}

export async function expireTagNames(cores: readonly CacheCore[], names: readonly string[]): Promise<void> {
  warnIfUnshared(cores);
  // With one round, a page could be built from a fragment that is not yet expired, and be saved in a store that
  // the expiry has already passed. So the first round blocks reads and writes of these tags in every store.
  const resumes = cores.map((core) => core.clock.suspend(names));
  const trackers = cores.flatMap((core) => core.shards).map(({ tracker }) => tracker);
  const suspendAll = (): Promise<boolean>[] => trackers.map((tracker) => tracker.suspend(names));
  let suspensions = suspendAll();
  const first = await Promise.allSettled(suspensions);
  // A full store cannot record a suspension, and only deletes the tokens. It may have found room since, so a
  // second attempt expires whatever it has stored in the meantime.
  if (first.some((result) => result.status === 'fulfilled' && !result.value)) {
    await Promise.allSettled((suspensions = suspendAll()));
  }
  try {
    await allOrThrow(trackers.map((tracker, index) => suspensions[index]!.then(() => tracker.expire(names))));
  } catch (error) {
    const failed = trackers.length > 1 ? trackers.filter((tracker) => tracker.isPending(names)) : [];
    for (const { backlog } of failed) for (const core of cores) backlog.peers.add(core);
    throw error;
  } finally {
    for (const resume of resumes) resume();
  }
}

/** Expires the pages, fragments and values that have any of the tags. Rejects if a store or a CDN cannot be reached. */
export async function expireTags(tags: string | readonly string[], options?: ExpireOptions): Promise<void> {
  const list = [...new Set(toTags(tags, 'expireTags: tags').flatMap((tag) => [withoutLineEnd(tag), tag]))];
  for (const slip of list.map(withoutLineEnd).map(slipInTag)) if (slip) warnOfSlip(slip);
  const cores = coresFor(options, 'expireTags');
  const names = list.map(tagName);
  if (names.length === 0) return;
  const expiry = tracked(expireTagNames(cores, names)).then(() => {
    // The caller may store under tags that it has expired itself.
    ownScope()?.noteExpiry(names);
    announce('tags', list);
  });
  await expireThenPurge(expiry, cores, names);
}
