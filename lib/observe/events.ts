// How the cache tells the app what happens: the diagnostics channels, the debug log, warnings, `onError` and spans.
import { channel, type Channel } from 'node:diagnostics_channel';
import { types } from 'node:util';
import createDebug from 'debug';
import { noop } from '../common/async';
import { messageOf } from '../common/errors';
import { getOrInsert, processWide } from '../common/state';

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

const warned = processWide('warnings', () => new Map<string, Set<string>>());

/** Warns once of each subject, for a bounded number of them. */
export function warnOnce(type: string, message: string, subject = message): void {
  const subjects = getOrInsert(warned, type, () => new Set());
  if (subjects.has(subject) || subjects.size >= MAX_WARNINGS) return;
  subjects.add(subject);
  process.emitWarning(message, type);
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

/** What the HTTP instrumentation keeps for a request. It reads `route` when the response ends. */
interface RpcMetadata {
  route?: string;
  span?: { setAttributes(attributes: Record<string, string | undefined>): unknown };
}

interface Api {
  context?: { active(): { getValue(key: symbol): unknown } };
}

// OpenTelemetry's API registers itself at this global, so the package does not depend on it.
const API = Symbol.for('opentelemetry.js.api.1');
const RPC_METADATA = Symbol.for('OpenTelemetry SDK Context Key RPC_METADATA');

const byRequest = processWide('spans', () => new WeakMap<object, RpcMetadata>());

const api = (): Api | undefined => (globalThis as Record<symbol, Api | undefined>)[API];

const activeMetadata = (): RpcMetadata | undefined =>
  api()?.context?.active().getValue(RPC_METADATA) as RpcMetadata | undefined;

/** Remembers the request's span, because a handler may answer from a callback in another request's context. */
export function noteSpan(req: object | undefined): void {
  const metadata = activeMetadata();
  if (metadata && req) byRequest.set(req, metadata);
}

/** `route` is the stored page's route. A hit does not reach the router, which would otherwise set it on the span. */
export function describeSpan(req: object, outcome: string, reason?: string, route?: string): void {
  const metadata = api() && (byRequest.get(req) ?? activeMetadata());
  if (!metadata) return;
  metadata.span?.setAttributes({ 'cachepage.outcome': outcome, 'cachepage.reason': reason });
  if (route !== undefined) metadata.route = route;
}
