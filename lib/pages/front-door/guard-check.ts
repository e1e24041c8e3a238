// `verify` at the front door: finds a guard that refuses a request which the door would have answered.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Page } from '../model/page';
import { RequestState } from '../response/request-state';
import { traceComparison } from '../response/trace';
import { isFailure } from '../rules/access';

/** A request that reaches the look-up is compared there. The page stays, since it is the door that is wrong. */
export function checkGuards(req: IncomingMessage, res: ServerResponse, { status, route }: Page): void {
  res.once('finish', () => {
    const sent = res.statusCode;
    if (RequestState.find(res)?.layers || sent === status || sent === 304 || isFailure(sent)) return;
    traceComparison(req, route, { part: 'status', stored: String(status), rendered: String(sent) }, [
      'frontDoor',
    ]);
  });
}
