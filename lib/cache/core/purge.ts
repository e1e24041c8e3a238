// Passes an expiry on to the CDNs, once the stores have carried it out.
import { allOrThrow, noop } from '../../common/async';
import type { Cdn } from '../../cdn/cdn';

type Caches = readonly { cdn: Cdn | undefined }[];

/** Starts a purge without waiting for it. The purge queue reports a failure, and retries. */
export function purgeInBackground(caches: Caches, names: readonly string[]): void {
  for (const { cdn } of caches) cdn?.purge(names).catch(noop);
}

/** Purges the CDNs only after the store's expiry, or they would fetch the old page from the store again. */
export async function expireThenPurge(
  expiry: Promise<void>,
  caches: Caches,
  names: readonly string[],
  waitForCdn = true,
): Promise<void> {
  try {
    await expiry;
  } catch (error) {
    purgeInBackground(caches, names);
    for (const { cdn } of caches) cdn?.purgeAfterOutage(names);
    throw error;
  }
  if (waitForCdn) await allOrThrow(caches.flatMap(({ cdn }) => cdn?.purge(names) ?? []));
  else purgeInBackground(caches, names);
}
