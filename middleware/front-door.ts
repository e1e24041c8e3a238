// Wraps an app so that cache hits are answered before it runs.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { checkFunction, checkOptions } from '../lib/common/checks';
import { perRequestMatcher } from '../lib/http/per-request';
import { FrontDoor } from '../lib/pages/front-door/front-door';

/** How the front door replays headers. */
export interface FrontDoorOptions {
  /** More response headers that belong to one request, and are left out. A name may have `*` in it. */
  perRequestHeaders?: readonly string[];
}

/**
 * For `http.createServer(withFrontDoor(app))`. Answers hits on pages with `frontDoor: true` before the app
 * runs, so no middleware sees them: no access check, no rate limiter and no logger.
 */
export function withFrontDoor(
  app: (req: IncomingMessage, res: ServerResponse) => unknown,
  options: FrontDoorOptions = {},
): RequestListener {
  checkFunction(app, 'withFrontDoor: app');
  checkOptions(options, ['perRequestHeaders'], 'withFrontDoor');
  const door = new FrontDoor(
    app,
    perRequestMatcher(options.perRequestHeaders, 'withFrontDoor: perRequestHeaders'),
  );
  return (req, res) => door.handle(req, res);
}
