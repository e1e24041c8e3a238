import type { ServerResponse } from 'node:http';
import type { CacheCore } from '../cache/core';
import { expirePaths } from '../cache/expire';
import { CacheError, messageOf } from '../common/errors';
import { fieldText } from '../http/fields';
import { pathOf } from '../http/url';
import { beforeHead, gateOutput } from './hooks';
import { hostOf, schemeOf, urlOf, type AppRequest } from './request';

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

export const isWrite = ({ method = '' }: AppRequest): boolean => !SAFE_METHODS.has(method);

/** The request's path, and those on its own host that the response names (RFC 9111 §4.4). */
function changedPaths(req: AppRequest, res: ServerResponse): string[] {
  const paths = [pathOf(urlOf(req))];
  const base = `${schemeOf(req)}://${hostOf(req)}${paths[0]}`;
  for (const name of ['location', 'content-location']) {
    const target = fieldText(res.getHeader(name));
    if (target === undefined || !URL.canParse(target, base)) continue;
    const { origin, pathname } = new URL(target, base);
    if (origin === new URL(base).origin) paths.push(pathname);
  }
  return paths;
}

/** Expires what a successful write has changed, before its client hears of the success. */
export function expireOnSuccess(req: AppRequest, res: ServerResponse, core: CacheCore): void {
  // Only so that a Location which is passed to `writeHead` can be read.
  beforeHead(res, () => undefined);
  gateOutput(res, () => {
    if (res.statusCode >= 400) return undefined;
    const paths = changedPaths(req, res);
    const expiry = expirePaths([core], paths).catch((cause: unknown) => {
      const message = `cachepage: a ${req.method} could not expire ${JSON.stringify(paths)}: ${messageOf(cause)}`;
      core.report(new CacheError('CACHEPAGE_STORE_FAILED', message, { cause }));
    });
    // In memory it has already happened.
    return core.isLocal ? undefined : expiry;
  });
}
