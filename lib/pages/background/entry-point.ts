// Finds where a background request enters the app: at the visitor's server, or, on a serverless host, which has
// none, at the Express app itself.
import type { IncomingMessage, RequestListener } from 'node:http';
import { processWide } from '../../common/process-wide';
import { serverOf } from '../../internals/hooks';

type ExpressApp = RequestListener & { parent?: ExpressApp };

/** How a request looked when it came to a look-up. */
interface Arrival {
  layer: number;
  baseUrl: string | undefined;
  /** What middleware had put on the request. */
  properties: string[];
}

// Node's private state, and what serverless-http adds. A background request has no event of the platform.
const OF_THE_HOST = /^(_.*|apiGateway|requestContext|ip|body|headers)$/;
// A background request may be a stranger's, and rightly lack these.
const OF_THE_VISITOR = /^(user|auth|authInfo|session.*|cookies|signedCookies|secret)$/;

/** The last arrival of each visitor's request, and the one that each background request has to repeat. */
const arrivals = processWide('arrivals', () => ({
  seen: new WeakMap<IncomingMessage, Arrival>(),
  expected: new WeakMap<IncomingMessage, Arrival>(),
}));

function outermostApp(req: IncomingMessage): ExpressApp | undefined {
  let { app } = req as { app?: ExpressApp };
  while (app?.parent) app = app.parent;
  return typeof app === 'function' ? app : undefined;
}

/** Absent if the app cannot be reached, as with Connect or Koa on a serverless host. */
export function entryPointOf(req: IncomingMessage): RequestListener | undefined {
  const server = serverOf(req);
  if (server) return (request, response) => void server.emit('request', request, response);
  const [app, arrival] = [outermostApp(req), arrivals.seen.get(req)];
  if (!app || !arrival) return undefined;
  return (request, response) => {
    arrivals.expected.set(request, arrival);
    return app(request, response);
  };
}

/**
 * Call it at each look-up. It gives `false` for a background request that has come another way than its visitor.
 * That happens if the app is wrapped in something that Express does not know of, and the page might then differ.
 */
export function checkArrival(req: IncomingMessage & { baseUrl?: string }, layer: number): boolean {
  if (serverOf(req)) return true;
  const expected = arrivals.expected.get(req);
  if (expected) {
    const { baseUrl, properties } = expected;
    return layer === expected.layer && req.baseUrl === baseUrl && properties.every((name) => name in req);
  }
  const properties = Object.keys(req).filter((name) => !OF_THE_HOST.test(name) && !OF_THE_VISITOR.test(name));
  arrivals.seen.set(req, { layer, baseUrl: req.baseUrl, properties });
  return true;
}
