// How the cache tells the app what happens: the diagnostics channels, the debug log, warnings and `onError`.
import { channel, type Channel } from 'node:diagnostics_channel';
import { types } from 'node:util';
import createDebug from 'debug';
import { noop } from '../common/async';
import { getOrInsert } from '../common/collections';
import { messageOf } from '../common/errors';
import { processWide } from '../common/process-wide';

/** Explains each decision when `DEBUG=cachepage` is set. */
export const debug = createDebug('cachepage');

/** Marks our subscribers to Node's channels, in any copy of the package, to tell them from a tracing tool's. */
export const OWN_SUBSCRIBER = Symbol.for('cachepage.subscriber');

export const channels: Record<'request' | 'store' | 'expire' | 'error' | 'mismatch', Channel> = {
  request: channel('cachepage:request'),
  store: channel('cachepage:store'),
  expire: channel('cachepage:expire'),
  mismatch: channel('cachepage:mismatch'),
  error: channel('cachepage:error'),
};

// After this long without an error, the next one is a new outage and gets its own warning.
const QUIET_PERIOD = 60_000;
const MAX_WARNINGS = 100;

/** Creates a function that warns once of each subject, for a bounded number of them. */
export function createWarner(type: string): (message: string, subject?: string) => void {
  const warned = new Set<string>();
  return (message, subject = message) => {
    if (warned.has(subject) || warned.size >= MAX_WARNINGS) return;
    warned.add(subject);
    process.emitWarning(message, type);
  };
}

const warners = processWide('warners', () => new Map<string, ReturnType<typeof createWarner>>());

/** Warns of a subject once in the process. */
export function warnOnce(type: string, message: string, subject?: string): void {
  getOrInsert(warners, type, createWarner)(message, subject);
}

/** Creates the function that reports a cache's failures. That function never throws. */
export function createReporter(onError: ((error: Error) => unknown) | undefined): (error: unknown) => void {
  let last = -Infinity;
  return (thrown) => {
    const error = types.isNativeError(thrown) ? thrown : new Error(messageOf(thrown));
    debug('%s', error.message);
    channels.error.publish({ error });
    // A fault in the user's handler must not become a fault in a request.
    if (onError) new Promise((resolve) => resolve(onError(error))).catch(noop);
    else if (performance.now() - last > QUIET_PERIOD) process.emitWarning(error.message, 'CacheStoreWarning');
    last = performance.now();
  };
}
