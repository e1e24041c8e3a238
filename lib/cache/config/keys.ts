// Builds the keys under which entries are stored.
import { LOCK_PREFIX } from '../../backends/backend';
import { digest } from '../../common/bytes';

// This is memcached's limit. It applies to every store, so that a cache can move between stores.
export const MAX_KEY_LENGTH = 250;

/** The start of every key of a cache. Only a digest starts with `#`, so no two prefixes share one. */
export function namespaceOf(keyPrefix: string): string {
  return `cp:${/^[\w.-]{0,44}$/.test(keyPrefix) ? keyPrefix : `#${digest(keyPrefix)}`}:`;
}

/** Joins `start` and `name`. The name is hashed if some store could not take it as it is. */
export function storeKey(start: string, name: string): string {
  const fits = start.length + name.length <= MAX_KEY_LENGTH && /^[!"$-~][!-~]*$/.test(name);
  return fits ? start + name : `${start}#${digest(name)}`;
}

/** Locks are outside the namespace, so that `clear()` does not release them. */
export function lockKey(purpose: 'lock' | 'lease', key: string): string {
  return `${LOCK_PREFIX}${purpose}:${digest(key)}`;
}
