import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { checkFunction, checkOptions, checkStrings } from '../lib/common/checks';
import { nameMatcher } from '../lib/http/fields';
import { FrontDoor } from '../lib/pages/front-door';

/** How the front door replays headers. */
export interface FrontDoorOptions {
  /** More response headers that belong to one request, and are left out. A name may have `*` in it. */
  perRequestHeaders?: readonly string[];
}

const PER_REQUEST_HEADERS = [
  ...['*request-id', '*requestid', '*correlation-id', '*trace-id', '*trace-context', 'x-b3-*', 'b3'],
  ...['traceparent', 'tracestate', 'traceresponse', 'ratelimit*', 'x-ratelimit-*', 'x-rate-limit-*'],
  ...['retry-after', 'server-timing', 'x-response-time', 'x-runtime'],
];

/**
 * For `http.createServer(withFrontDoor(app))`. Answers hits on pages with `frontDoor: true` before the app
 * runs, so no middleware sees them: no guard, no rate limiter and no logger.
 */
export function withFrontDoor(
  app: (req: IncomingMessage, res: ServerResponse) => unknown,
  options: FrontDoorOptions = {},
): RequestListener {
  checkFunction(app, 'withFrontDoor: app');
  checkOptions(options, ['perRequestHeaders'], 'withFrontDoor');
  const more = checkStrings(options.perRequestHeaders ?? [], 'withFrontDoor: perRequestHeaders');
  const door = new FrontDoor(
    app,
    nameMatcher([...PER_REQUEST_HEADERS, ...more.map((name) => name.toLowerCase())]),
  );
  return (req, res) => door.handle(req, res);
}
