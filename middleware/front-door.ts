// Wraps an app so that cache hits are answered before it runs.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { checkBoolean, checkFunction, readOptions } from '../lib/common/errors';
import { perRequestMatcher } from '../lib/http/per-request';
import { withFastPath } from '../lib/internals/fast-listener';
import { FrontDoor } from '../lib/pages/front-door/front-door';

/** The options of `withFrontDoor`. */
export interface FrontDoorOptions {
  /** More response headers that belong to one request, and are left out. A name may have `*` in it. */
  perRequestHeaders?: readonly string[];
  /** Whether a hit may go straight to the socket, which rests on Node's internals. Default `true`. */
  fastPath?: boolean;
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
  const { isPerRequest, fastPath } = readOptions(options, 'withFrontDoor', (read) => ({
    isPerRequest: read('perRequestHeaders', perRequestMatcher, []),
    fastPath: read('fastPath', checkBoolean, true),
  }));
  const door = new FrontDoor(app, isPerRequest);
  const handle = (req: IncomingMessage, res: ServerResponse): unknown => door.handle(req, res);
  return fastPath ? withFastPath(handle, (req) => door.answerAtOnce(req)) : handle;
}
