// What the rest of the package needs to know about one CDN, and one purge call under its deadline.
import { CacheError, messageOf } from '../common/errors';
import { debug } from '../observe/events';
import { cdnStats } from '../observe/stats';

/** Your own way to purge a CDN, for the `cdn` setting. */
export interface CdnPurger {
  /** Removes every response that has one of these labels. It gets at most 100, and must reject if it fails. */
  purge(keys: string[]): unknown;
  /** The response header that lists the labels, separated by commas. Default: `Cache-Groups` (RFC 9875). */
  header?: string;
}

/** The response headers that a CDN reads. */
export interface Dialect {
  labelHeader: string;
  /** Returns the header's value, or `undefined` if the CDN would truncate it. `own` is the app's value for it. */
  formatLabels(labels: readonly string[], own: string | undefined): string | undefined;
  lifetimeHeader: string;
  /** Matches the lower-case names of other headers that can outrank that one, if the app sends them. */
  alsoReads?: RegExp;
  /** The CDN may keep a response, if only to send it stale, unless Cache-Control says `private`. */
  needsPrivate?: boolean;
  /** The request headers that the CDN keeps variants for. Absent if it obeys every Vary. */
  varies?: readonly string[];
}

/** A provider's limit, as a token bucket. */
export interface Rate {
  per: 'call' | 'label';
  burst: number;
  perSecond: number;
}

export interface Provider {
  /** Holds no token, so it may be shown. */
  name: string;
  dialect: Dialect;
  /** The most labels in one call. */
  batchSize: number;
  rate?: Rate;
  /** Milliseconds that one call may take. */
  deadline: number;
  purge: CdnPurger['purge'];
}

/** The provider has asked for a pause, of `delay` milliseconds if it has said how long. */
export class RateLimited extends Error {
  constructor(
    message: string,
    readonly delay: number | undefined,
  ) {
    super(message);
  }
}

/** Makes a `formatLabels` for a plain list of at most `limit` bytes. */
export function labelList(separator: string, limit: number): Dialect['formatLabels'] {
  return (labels, own) => {
    const value = (own ? [...labels, own] : labels).join(separator);
    return value.length <= limit ? value : undefined;
  };
}

export function purgeFailure({ name }: Provider, problem: string, cause?: unknown): CacheError {
  return new CacheError('CACHEPAGE_CDN_FAILED', `cachepage: could not purge ${name}: ${problem}`, { cause });
}

export async function callProvider(provider: Provider, labels: string[]): Promise<void> {
  const stats = cdnStats(provider.name);
  const { length } = labels;
  const late = new Error(`no answer within the deadline of ${provider.deadline} ms`);
  let timer: NodeJS.Timeout | undefined;
  // A race, because a user's purger takes no signal.
  const deadline = new Promise((_, reject) => (timer = setTimeout(reject, provider.deadline, late)));
  try {
    await Promise.race([deadline, provider.purge(labels)]);
  } catch (error) {
    stats.failures++;
    stats.healthy = false;
    stats.lastError = messageOf(error);
    throw purgeFailure(provider, stats.lastError, error);
  } finally {
    clearTimeout(timer);
  }
  stats.purges++;
  stats.labels += length;
  stats.healthy = true;
  debug('purged %d labels from %s', length, provider.name);
}
