// Handles the dashboard's form for expiring pages.
import type { IncomingMessage } from 'node:http';
import { expirePage, expirePrefix, expireTags, slipInPath, slipInTag } from '../../lib/cache/expire';
import type { Cache } from '../../lib/cache/values/api';
import { isObject } from '../../lib/common/checks';
import { codeOf, isStoreFailure, messageOf } from '../../lib/common/errors';
import { pathOf } from '../../lib/http/url';
import { hostOf } from '../../lib/pages/model/request';

const MAX_BODY = 16 * 1024;
const ACTIONS = new Map<unknown, typeof expirePage | typeof expireTags>([
  ['path', expirePage],
  ['prefix', expirePrefix],
  ['tag', expireTags],
]);

/**
 * Another site's form cannot send JSON. Its script can if the app allows CORS, so the browser's headers are checked
 * too.
 */
function isOurOwn(req: IncomingMessage): boolean {
  const { origin, 'sec-fetch-site': site, 'content-type': type = '' } = req.headers;
  if (!/^application\/json\s*(;|$)/i.test(type)) return false;
  if (site !== undefined) return site === 'same-origin';
  return origin === undefined || (URL.canParse(origin) && new URL(origin).host === hostOf(req));
}

async function readJson(req: IncomingMessage & { body?: unknown }): Promise<unknown> {
  // A body parser may have come first.
  let body = req.body;
  if (!req.readableEnded) {
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of req as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size <= MAX_BODY) chunks.push(chunk);
    }
    body = size <= MAX_BODY ? Buffer.concat(chunks) : undefined;
  }
  try {
    return isObject(body) ? body : JSON.parse(String(body));
  } catch {
    return undefined;
  }
}

export async function expireFromForm(
  req: IncomingMessage,
  cache: string | Cache | undefined,
): Promise<[status: number, message: string]> {
  if (!isOurOwn(req)) return [403, "Only the dashboard's own page may expire."];
  const form = await readJson(req);
  const { kind, target } = isObject(form) ? form : ({} as Record<string, unknown>);
  const expire = ACTIONS.get(kind);
  if (!expire || typeof target !== 'string' || target === '')
    return [400, 'Send { "kind": "path", "prefix" or "tag", "target": "..." }, in at most 16 KiB.'];
  try {
    await expire(target, { cache });
    const slip = kind === 'tag' ? slipInTag(target) : slipInPath(pathOf(target));
    return [200, `Expired the ${kind as string} ${target}${slip ? `. ${slip}` : ''}`];
  } catch (error) {
    if (codeOf(error) === 'CACHEPAGE_CDN_FAILED')
      return [503, `Expired in the store, but not yet at the CDN. ${messageOf(error)}`];
    return [isStoreFailure(error) ? 503 : 400, `Not expired. ${messageOf(error)}`];
  }
}
