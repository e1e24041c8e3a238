// Builds and checks the keys under which entries are stored.
import { LOCK_PREFIX } from '../../backends/backend';
import { ignoreRejection } from '../../common/async';
import { checkString } from '../../common/checks';
import { invalid, show } from '../../common/errors';
import { digest } from '../../common/hash';
import type { CacheSettings } from './config';

// This is memcached's limit. It applies to every store, so that a cache can move between stores.
const MAX_KEY_LENGTH = 250;
const MAX_WARNINGS = 100;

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

/** Turns the keys that users give into the keys of their values in a store. */
export class ValueKeys {
  readonly #settings: CacheSettings;
  readonly #start: string;
  readonly #warned = new Set<string>();

  constructor(settings: CacheSettings, namespace: string) {
    this.#settings = settings;
    this.#start = `${namespace}v:`;
  }

  make(key: string, version: number, caller: string): string {
    checkString(key, `${caller}: key`);
    const { keyFunction, keyPrefix, validateKey } = this.#settings;
    if (ignoreRejection(validateKey?.(key)) === false)
      throw invalid(`${caller}: key`, 'one that validateKey accepts', key);
    const name = keyFunction ? ignoreRejection(keyFunction(key, keyPrefix, version)) : `${version}:${key}`;
    const made = storeKey(this.#start, checkString(name, `${caller}: the result of keyFunction`));
    if (!validateKey && made !== this.#start + name) this.#warn(key, name, made);
    return made;
  }

  #warn(key: string, name: string, made: string): void {
    const tooLong = Buffer.byteLength(name) > MAX_KEY_LENGTH;
    if (!tooLong && !/[^!-~\x80-\uffff]/.test(name)) return;
    if (this.#warned.has(made) || this.#warned.size >= MAX_WARNINGS) return;
    this.#warned.add(made);
    const fault = tooLong ? `is longer than ${MAX_KEY_LENGTH} bytes` : 'has a space or a control character';
    const message = `The cache key ${show(key)} ${fault}. memcached could not take it, so it is hashed.`;
    process.emitWarning(message, 'CacheKeyWarning');
  }
}
