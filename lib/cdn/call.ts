// Makes one purge call under its deadline, and counts it.
import { CacheError, messageOf } from '../common/errors';
import { debug } from '../observe/events';
import { cdnStats } from '../observe/stats';
import type { Provider } from './provider';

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
