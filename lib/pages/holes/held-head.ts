// Makes headers that are waiting for holes look sent, so that a second answer fails as it would without the cache.
import type { ServerResponse } from 'node:http';
import { override } from '../../internals/held-output';
import type { Observation } from '../model/observation';
import { shortLived } from '../../internals/short-lived';

const SETTERS = ['setHeader', 'appendHeader', 'removeHeader'] as const;

/** Only holes can change the headers until the returned function is called. */
export function holdHead(res: ServerResponse, observation: Observation, hasEnded: boolean): () => void {
  const { statusCode, statusMessage } = res;
  const properties: Record<string, unknown> = hasEnded
    ? { headersSent: true, writableEnded: true }
    : { headersSent: true };
  for (const name of SETTERS) {
    const setter = (res as unknown as Record<string, (...args: unknown[]) => unknown>)[name];
    properties[name] = shortLived((...args: unknown[]) => {
      if (observation.isPaused) return setter?.apply(res, args);
      throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
        code: 'ERR_HTTP_HEADERS_SENT',
      });
    });
  }
  const restore = override(res, properties);
  return () => {
    restore();
    if (res.headersSent) return;
    res.statusCode = statusCode;
    if (res.statusMessage !== statusMessage) res.statusMessage = statusMessage;
  };
}
