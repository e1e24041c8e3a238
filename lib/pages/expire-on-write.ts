// Expires the pages that a successful write request has changed.
import type { ServerResponse } from 'node:http';
import { expirePaths, pathsIn } from '../cache/expire';
import { CacheError, isThenable, messageOf } from '../common/errors';
import { fieldText } from '../http/fields';
import { pathOf } from '../http/url';
import { hasFinalHead } from '../internals/final-head';
import { FILL_FAILED, gateOutput } from '../internals/held-output';
import { beforeHead, isClosed, onClose } from '../internals/hooks';
import { hostOf, schemeOf, urlOf, type AppRequest } from './model/request';
import type { PageSettings } from './model/settings';

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

export const isWrite = ({ method = '' }: AppRequest): boolean => !SAFE_METHODS.has(method);

/** The request's path, and those on its own host that the response names (RFC 9111 §4.4). */
function changedPaths(req: AppRequest, res: ServerResponse): string[] {
  const paths = [pathOf(urlOf(req))];
  const base = `${schemeOf(req)}://${hostOf(req)}${paths[0]}`;
  for (const name of ['location', 'content-location']) {
    const target = fieldText(res.getHeader(name));
    if (target === undefined || !URL.canParse(target, base)) continue;
    const { protocol, host, pathname } = new URL(target, base);
    // The scheme does not count, because behind a TLS proxy the request's own may be unknown.
    if (/^https?:$/.test(protocol) && host === new URL(`${protocol}//${hostOf(req)}`).host)
      paths.push(pathname);
  }
  return paths;
}

/** The paths that the `expireOnWrite` function returns. If it fails, the write and its usual expiry go on. */
function furtherPaths(
  req: AppRequest,
  res: ServerResponse,
  { expireOnWrite, caller }: PageSettings,
  report: (error: unknown) => void,
): string[] {
  if (typeof expireOnWrite !== 'function') return [];
  const attempt = <T>(work: () => T[]): T[] => {
    try {
      return work();
    } catch (error) {
      report(error);
      return [];
    }
  };
  const given = attempt(() => {
    const paths = expireOnWrite(req, res) ?? [];
    if (!isThenable(paths)) return [paths].flat();
    paths.then(undefined, report);
    throw new TypeError(
      `${caller}: expireOnWrite must not be async; have the handler leave the paths on res.locals`,
    );
  });
  return given.flatMap((path) => attempt(() => pathsIn(path, `${caller}: expireOnWrite()`)));
}

/** Expires what a successful write has changed, before the client receives the response. */
export function expireOnSuccess(req: AppRequest, res: ServerResponse, settings: PageSettings): void {
  if (!settings.expireOnWrite || !isWrite(req)) return;
  const core = settings.core();
  /** Returns a promise if the response has to wait for the expiry. */
  const expire = (): Promise<void> | undefined => {
    if (res.statusCode >= 400) return undefined;
    const paths = [...changedPaths(req, res), ...furtherPaths(req, res, settings, core.report)];
    const expiry = expirePaths([core], paths, { waitForCdn: false }).catch((cause: unknown) => {
      const message = `cachepage: a ${req.method} could not expire ${JSON.stringify(paths)}: ${messageOf(cause)}`;
      core.report(new CacheError('CACHEPAGE_STORE_FAILED', message, { cause }));
    });
    // In a memory store, the expiry has already happened.
    return core.isLocal ? undefined : expiry;
  };
  let answer: 'none' | 'begun' | 'ended' = 'none';
  let beforeFailure: Promise<void> | undefined;

  // Once the client has left, a piped or compressed answer never reaches the gate. A request with no answer
  // expires nothing, or anyone could empty the cache by hanging up before an access check.
  const onAnswer = (): void => {
    if (answer === 'ended' || !hasFinalHead(res)) return;
    if (isClosed(req, res)) void expire();
    else if (answer === 'none') onClose(req, res, () => void (answer === 'ended' || expire()));
    answer = 'begun';
  };
  // This hook also makes a Location that is passed to `writeHead` visible to `getHeader`.
  beforeHead(res, onAnswer);
  res.on('pipe', onAnswer);
  res.on(FILL_FAILED, () => void (beforeFailure = expire()));
  gateOutput(res, (last) => {
    if (last) answer = 'ended';
    return expire() ?? beforeFailure;
  });
}
