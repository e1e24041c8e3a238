// Checks the arguments of the methods of `Cache`.
import { types } from 'node:util';
import { ignoreRejection } from '../../common/async';
import {
  checkBoolean,
  checkOptions,
  checkString,
  duration,
  invalid,
  isObject,
  show,
  toInteger,
  toSeconds,
  type Duration,
} from '../../common/errors';
import { warnOnce } from '../../observe/events';
import { MAX_KEY_LENGTH, storeKey } from '../config/keys';
import type { CacheCore } from '../core/core';
import { currentTick } from '../expiry/expiry-clock';
import { MAX_TAGS, toTags } from '../expiry/names';
import type { CounterOptions, GetOrSetOptions, LockOptions } from './api';

const isIterable = (value: unknown): value is Iterable<unknown> =>
  typeof value === 'object' && value !== null && Symbol.iterator in value;

/** The checked arguments of one call on a cache. */
export class Call {
  readonly name: string;
  readonly version: number;
  readonly tags: string[];
  /** A value that was begun before this time is out of date. */
  readonly changedAt: number;
  /** Where the call stands among this process's expiries. */
  readonly tick = currentTick();

  constructor(
    readonly core: CacheCore,
    method: string,
    private readonly options: CounterOptions & GetOrSetOptions & LockOptions = {},
    known: readonly string[] = [],
  ) {
    const name = (this.name = `cache.${method}`);
    checkOptions(options, ['version', ...known], name);
    const { version, timeout, tags, changedAt } = options;
    this.version = toInteger(version ?? core.settings.version, `${name}: version`);
    if (timeout !== undefined) this.expiresAt();
    const list = toTags(tags ?? [], `${name}: tags`);
    if (list.length > MAX_TAGS) throw invalid(`${name}: tags`, `at most ${MAX_TAGS}`, list.length);
    this.tags = list.length > 1 ? [...new Set(list)] : list;
    if (changedAt !== undefined && (!types.isDate(changedAt) || Number.isNaN(changedAt.getTime())))
      throw invalid(`${name}: changedAt`, 'a valid Date', changedAt);
    this.changedAt = changedAt?.getTime() ?? 0;
  }

  /** Turns a key that the app gave into the key of its value in the store. */
  storeKey(key: string, version: number): string {
    const { keyFunction, keyPrefix, validateKey } = this.core.settings;
    checkString(key, `${this.name}: key`);
    if (ignoreRejection(validateKey?.(key)) === false)
      throw invalid(`${this.name}: key`, 'one that validateKey accepts', key);
    const start = `${this.core.namespace}v:`;
    const name = keyFunction ? ignoreRejection(keyFunction(key, keyPrefix, version)) : `${version}:${key}`;
    const made = storeKey(start, checkString(name, `${this.name}: the result of keyFunction`));
    if (validateKey || made === start + name) return made;
    const tooLong = Buffer.byteLength(name) > MAX_KEY_LENGTH;
    const fault = tooLong ? `is longer than ${MAX_KEY_LENGTH} bytes` : 'has a space or a control character';
    const message = `The cache key ${show(key)} ${fault}. memcached could not take it, so it is hashed.`;
    if (tooLong || /[^!-~\x80-\uffff]/.test(name)) warnOnce('CacheKeyWarning', message, made);
    return made;
  }

  keys(keys: unknown): string[] {
    if (!isIterable(keys)) throw invalid(`${this.name}: keys`, 'a list of strings', keys);
    return [...keys] as string[];
  }

  entries(entries: unknown): [string, unknown][] {
    const list = isIterable(entries) ? [...entries] : isObject(entries) && Object.entries(entries);
    if (!list || !list.every((entry) => Array.isArray(entry) && entry.length === 2)) {
      throw invalid(`${this.name}: entries`, 'an object, a Map or a list of [key, value] pairs', entries);
    }
    // Of two pairs with one key the last counts, as it would in a Map.
    return [...new Map(list as [string, unknown][])];
  }

  /** When a value that is stored at `now` expires. */
  expiresAt(now = Date.now()): number {
    const { timeout } = this.options;
    const seconds =
      timeout === undefined ? this.core.settings.timeout : duration(timeout, `${this.name}: timeout`);
    return now + Math.round(seconds(now) * 1000);
  }

  initial(): number | undefined {
    const { initial, timeout } = this.options;
    if (initial === undefined && timeout === undefined) return undefined;
    if (!Number.isFinite(initial)) throw invalid(`${this.name}: initial`, 'a finite number', initial);
    return initial;
  }

  /** In milliseconds. */
  lockTimes(): { ttl: number; patience: number } {
    const { timeout = 60, blocking = true, blockingTimeout = null } = this.options;
    const milliseconds = (value: Duration, name: string): number =>
      toSeconds(value, `${this.name}: ${name}`) * 1000;
    const ttl = milliseconds(timeout, 'timeout');
    if (ttl === 0) throw invalid(`${this.name}: timeout`, 'above zero', timeout);
    const patience = milliseconds(blockingTimeout, 'blockingTimeout');
    return { ttl, patience: checkBoolean(blocking, `${this.name}: blocking`) ? patience : 0 };
  }
}
