// Puts the cache's outcome on a request's OpenTelemetry span. It goes through the global at which OpenTelemetry's
// API registers itself, so the package does not depend on it.
import { processWide } from '../common/process-wide';

/** What the HTTP instrumentation keeps for a request. It reads `route` when the response ends. */
interface RpcMetadata {
  route?: string;
  span?: { setAttributes(attributes: Record<string, string | undefined>): unknown };
}

interface Api {
  context?: { active(): { getValue(key: symbol): unknown } };
}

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
