// How a handler asks for a hole.
import type { ServerResponse } from 'node:http';
import { invalid, show } from '../common/errors';
import { RequestState } from './response/request-state';

/**
 * Returns a marker to print where a hole goes. In each response, the marker is replaced by the result of the
 * function called `name` in the `holes` option. `args` must be plain data, and are stored with the page.
 */
export function hole(res: ServerResponse, name: string, ...args: unknown[]): string {
  if (typeof (res as Partial<ServerResponse> | undefined)?.setHeader !== 'function') {
    throw invalid('hole: its first argument', 'the response', res);
  }
  const holes = RequestState.find(res)?.holes;
  if (holes) return holes.marker(name, args);
  throw new TypeError(
    `hole: unknown hole ${show(name)}; no cache middleware ahead of this handler has a holes option`,
  );
}
