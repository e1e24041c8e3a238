// Lets a handler take back a response that looks like a good page, and is not one.
import type { ServerResponse } from 'node:http';
import { invalid } from '../../common/errors';
import { processWide } from '../../common/process-wide';
import { addNeverCacheHeaders } from '../../http/response-headers';

const discarded = processWide('discarded responses', () => new WeakSet<ServerResponse>());

/**
 * Keeps this response out of the cache, even if its head has left. Call it before the response ends. While
 * the head has not left, it also tells browsers and proxies not to keep the response.
 */
export function doNotStore(res: ServerResponse): void {
  if (typeof (res as Partial<ServerResponse> | undefined)?.setHeader !== 'function')
    throw invalid('doNotStore: res', "Node's response, such as Koa's ctx.res or Fastify's reply.raw", res);
  discarded.add(res);
  if (!res.headersSent) addNeverCacheHeaders(res);
}

export const isDiscarded = (res: ServerResponse): boolean => discarded.has(res);
