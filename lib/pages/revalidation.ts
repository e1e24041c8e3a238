import type { ServerResponse } from 'node:http';
import type { Validators } from '../http/conditional';
import type { Fields } from '../http/fields';
import { applyEdit } from './header-edits';
import type { Page } from './page';
import type { AppRequest } from './request';

const VALIDATORS = ['if-none-match', 'if-modified-since'];
// RFC 9111 §3.2: these describe the stored bytes, so a 304 cannot change them.
const OF_THE_BODY = ['content-encoding', 'content-range', 'content-md5', 'content-digest'];

export const isCheckable = ({ checkable }: Page): boolean =>
  (checkable.etag ?? checkable.lastModified) !== undefined;

/** Gives the request these validators in place of its own. Whoever holds the old headers keeps them as they were. */
export function askWith(req: AppRequest, { etag, lastModified }: Validators): void {
  const headers = Object.fromEntries(
    Object.entries(req.headers).filter(([name]) => !VALIDATORS.includes(name)),
  );
  if (etag !== undefined) headers['if-none-match'] = etag;
  if (lastModified !== undefined) headers['if-modified-since'] = lastModified;
  req.headers = headers;
}

/** Turns the handler's 304 into the stored response, with the 304's headers in place of the old (§4.3.4). */
export function refreshHead(res: ServerResponse, before: Fields, old: Page): void {
  for (const name of OF_THE_BODY) res.removeHeader(name);
  const given = res.getHeaders();
  for (const edit of old.edits) {
    const name = edit[1].toLowerCase();
    if (name === 'vary' || String(given[name]) === String(before[name])) applyEdit(res, edit);
  }
  const { etag, lastModified } = old.checkable;
  if (etag !== undefined) res.setHeader('ETag', etag);
  if (lastModified !== undefined && !given['last-modified']) res.setHeader('Last-Modified', lastModified);
  if (old.status !== 204) res.setHeader('Content-Length', String(old.body.length));
  res.statusCode = old.status;
  res.statusMessage = old.statusMessage;
}
