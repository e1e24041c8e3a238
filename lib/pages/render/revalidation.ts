import type { ServerResponse } from 'node:http';
import { etagOf, evaluatePreconditions, validatorsOf, type Validators } from '../../http/conditional';
import { fieldText, type Fields } from '../../http/fields';
import { applyEdit } from '../response/header-edits';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';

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

/** Calls `listener` when the handler gives a whole body to Express's `res.send`, before that checks validators. */
export function beforeSend(res: ServerResponse, listener: () => void): void {
  const target = res as { send?: (...args: unknown[]) => unknown };
  const { send } = target;
  if (!send) return;
  target.send = (...args) => {
    listener();
    return send.apply(res, args);
  };
}

export const hasValidators = (request: Fields): boolean =>
  VALIDATORS.some((name) => request[name] !== undefined);

export function giveValidatorsBack(req: AppRequest, original: Fields): void {
  const [etag, lastModified] = VALIDATORS.map((name) => fieldText(original[name]));
  askWith(req, { etag, lastModified });
}

/** Makes the response a 304 if the visitor has it already, and tells whether it did. */
export function answerVisitor(res: ServerResponse, request: Fields, body: () => Buffer | undefined): boolean {
  if (res.statusCode >= 300 || !hasValidators(request)) return false;
  const validators = validatorsOf(res.getHeaders());
  // The visitor's tag may be one that we gave to an earlier hit.
  const whole = validators.etag === undefined ? body() : undefined;
  if (whole) validators.etag = etagOf(whole);
  if (evaluatePreconditions('GET', request, validators) !== 304) return false;
  if (validators.etag !== undefined) res.setHeader('ETag', validators.etag);
  res.statusCode = 304;
  res.statusMessage = '';
  return true;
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
