// The head of a response with holes: the markers in it, and holding it back while they are filled.
import type { ServerResponse } from 'node:http';
import { override } from '../../internals/held-output';
import { rawHeaderNames } from '../../internals/hooks';
import { shortLived } from '../../internals/short-lived';
import type { Observation } from '../model/observation';
import type { HoleCall } from '../model/page';
import { isHole, joinParts, type Markers } from './markers';

export function callsInHead(res: ServerResponse, markers: Markers): HoleCall[] {
  return markers.split([res.statusMessage, ...Object.values(res.getHeaders())].join()).filter(isHole);
}

export function fillHead(res: ServerResponse, markers: Markers, textOf: (call: HoleCall) => string): void {
  const filled = (line: string): string => joinParts(markers.split(line), textOf);
  for (const name of rawHeaderNames(res)) {
    const value = res.getHeader(name) ?? '';
    if (markers.isIn(String(value)))
      res.setHeader(name, Array.isArray(value) ? value.map(filled) : filled(String(value)));
  }
  if (markers.isIn(res.statusMessage ?? '')) res.statusMessage = filled(res.statusMessage);
}

/**
 * Makes the head look sent until the returned function is called, so that a second answer fails as it would without
 * the cache. Holes can still change the headers, but a change to the status line is undone.
 */
export function holdHead(res: ServerResponse, observation: Observation): () => void {
  const { statusCode, statusMessage } = res;
  const properties: Record<string, unknown> = { headersSent: true, statusCode, statusMessage };
  for (const name of ['setHeader', 'appendHeader', 'removeHeader']) {
    const setter = (res as unknown as Record<string, (...args: unknown[]) => unknown>)[name];
    properties[name] = shortLived((...args: unknown[]) => {
      if (observation.isPaused) return setter?.apply(res, args);
      const error = new Error('Cannot set headers after they are sent to the client');
      throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' });
    });
  }
  return override(res, properties);
}
