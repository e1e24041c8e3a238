// Lets a handler keep a response out of the cache, although it looks cacheable.
import type { ServerResponse } from 'node:http';
import { invalid } from '../../common/errors';
import { processWide } from '../../common/process-wide';
import { addNeverCacheHeaders } from '../../http/response-headers';

const discarded = processWide('discarded responses', () => new WeakSet<ServerResponse>());

/**
 * Keeps this response out of the cache, even if its headers have been sent. Call it before the response ends.
 * If the headers have not been sent, it also tells browsers and proxies not to store the response.
 */
export function doNotStore(res: ServerResponse): void {
  if (typeof (res as Partial<ServerResponse> | undefined)?.setHeader !== 'function')
    throw invalid('doNotStore: res', "Node's response, such as Koa's ctx.res or Fastify's reply.raw", res);
  discarded.add(res);
  if (!res.headersSent) addNeverCacheHeaders(res);
}

export const isDiscarded = (res: ServerResponse): boolean => discarded.has(res);
