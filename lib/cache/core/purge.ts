// Passes an expiry on to the CDNs, once the stores have carried it out.
import { allOrThrow, noop } from '../../common/async';
import type { Cdn } from '../../cdn/cdn';

type Caches = readonly { cdn: Cdn | undefined }[];

/** A failure is reported by the queue, which also tries again. */
export function purgeInBackground(caches: Caches, names: readonly string[]): void {
  for (const { cdn } of caches) cdn?.purge(names).catch(noop);
}

/** The store comes first, or the CDN would fetch the old page from it again. */
export async function expireThenPurge(
  expiry: Promise<void>,
  caches: Caches,
  names: readonly string[],
  { waitForCdn = true } = {},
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
