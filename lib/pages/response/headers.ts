// A page's headers: the handler's changes, which are recorded so that they can be replayed or undone, and those that
// the cache itself adds. These are set last, on a miss and on a hit alike.
import type { ServerResponse } from 'node:http';
import { memoize } from '../../common/state';
import { formatCacheControl, parseCacheControl, patchDirectives, secondsOf } from '../../http/cache-control';
import { cookieLines } from '../../http/cookies';
import { fieldText, formatHttpDate, hopByHop, type Fields, type FieldValue } from '../../http/fields';
import { addVary } from '../../http/response-headers';
import { rawHeaderNames } from '../../internals/hooks';
import { ageOf, type BrowserLifetime, type CachePolicy, type HeaderEdit } from '../model/page';

// These headers are set separately each time that a page is sent.
const NOT_RECORDED = new Set(['content-length', 'age', 'date', 'etag', 'last-modified']);

const lines = (value: FieldValue): readonly string[] =>
  value === undefined ? [] : typeof value === 'object' ? value.map(String) : [String(value)];

/** The response's headers as they are now. Lists are copied, because `appendHeader` changes them in place. */
export function copyHeaders(res: ServerResponse): Fields {
  const fields = res.getHeaders();
  for (const name in fields) if (Array.isArray(fields[name])) fields[name] = [...fields[name]];
  return fields;
}

function editFor(name: string, before: FieldValue, after: FieldValue): HeaderEdit | undefined {
  if (before === undefined) return ['set', name, typeof after === 'object' ? lines(after) : String(after)];
  const [old, now] = [lines(before), lines(after)];
  if (!old.every((line, index) => line === now[index])) return ['set', name, now];
  // Record only the added lines. Those that were set before the look-up belong to one request.
  return now.length > old.length ? ['add', name, now.slice(old.length)] : undefined;
}

/** What has been done to a response's headers between two snapshots. */
export function editsBetween(res: ServerResponse, before: Fields, after: Fields): HeaderEdit[] {
  const edits: HeaderEdit[] = [];
  const connectionOnly = hopByHop(after);
  const spellings = rawHeaderNames(res);
  const spell = (name: string): string =>
    spellings.find((each) => each.length === name.length && each.toLowerCase() === name) ?? name;
  for (const name in after) {
    if (NOT_RECORDED.has(name) || connectionOnly.has(name) || after[name] === before[name]) continue;
    const edit: HeaderEdit | undefined =
      name === 'vary'
        ? ['add', 'Vary', fieldText(after.vary) ?? '']
        : editFor(spell(name), before[name], after[name]);
    if (edit) edits.push(edit);
  }
  for (const name in before) if (after[name] === undefined) edits.push(['remove', name]);
  return edits;
}

export function applyEdit(res: ServerResponse, [action, name, value = '']: HeaderEdit): void {
  // A list is copied, or middleware that appends to it would change the stored page.
  const own = typeof value === 'string' ? value : [...value];
  if (action === 'set') res.setHeader(name, own);
  else if (action === 'remove') res.removeHeader(name);
  else if (name === 'Vary') addVary(res, own.toString());
  else res.appendHeader(name, own);
}

/** Undoes all that has been done to the headers since a snapshot. */
export function restoreHeaders(res: ServerResponse, before: Fields): void {
  for (const name of rawHeaderNames(res))
    if (before[name.toLowerCase()] === undefined) res.removeHeader(name);
  for (const [name, value] of Object.entries(before)) {
    if (value !== undefined && res.getHeader(name) !== value) res.setHeader(name, value);
  }
}

/** A browser counts `Age` against `max-age`, so a lifetime that starts now has to be added to it. */
export function browserMaxAge({ seconds, limit }: BrowserLifetime, age: number): number {
  return Math.min(age + seconds, limit);
}

export const expiresAfter = (policy: CachePolicy, seconds: number): string =>
  formatHttpDate(policy.born + Math.round(seconds * 1000));

export const madePrivate = memoize((current) =>
  formatCacheControl(
    patchDirectives(parseCacheControl(current), [
      ['private', true],
      ['s-maxage', false],
    ]),
  ),
);

/** Takes `max-age` and the current Cache-Control joined in one string, so that the result can be memoized. */
const withMaxAge = memoize((text) => {
  const space = text.indexOf(' ');
  const directives = patchDirectives(parseCacheControl(text.slice(space + 1)), [
    ['max-age', text.slice(0, space)],
  ]);
  return { header: formatCacheControl(directives), maxAge: secondsOf(directives, 'max-age') ?? 0 };
});

/** A lifetime of zero only restricts, and without it a browser may guess one (RFC 9111 §4.2.2). */
export const onlyIfZero = (browser: BrowserLifetime | undefined): BrowserLifetime | undefined =>
  browser?.limit === 0 ? browser : undefined;

/** Outer middleware may restrict this one response in a way that it did not restrict the stored one. */
function takesLifetime(res: ServerResponse, cacheControl: string, policy: CachePolicy): boolean {
  const isZero = onlyIfZero(policy.browser) !== undefined;
  if (!isZero && cookieLines((name) => res.getHeader(name)).length > 0) return false;
  if (cacheControl === '') return true;
  const directives = parseCacheControl(cacheControl);
  if (directives.has('no-store') || directives.has('no-cache')) return false;
  return isZero || policy.isPersonal || !directives.has('private');
}

export function addLifetimeHeaders(res: ServerResponse, policy: CachePolicy, now: number): void {
  addVary(res, policy.addedVary);
  let cacheControl = fieldText(res.getHeader('cache-control')) ?? '';
  const isPrivate = policy.isPersonal || policy.isPrivate === true;
  // Keep the app's own value, so that `takesLifetime` can tell the app's `private` from the one added here.
  const given = cacheControl;
  if (isPrivate) res.setHeader('Cache-Control', (cacheControl = madePrivate(cacheControl)));
  if (!policy.browser || !takesLifetime(res, given, policy)) return;

  const seconds = browserMaxAge(policy.browser, ageOf(policy, now));
  const { header, maxAge } = withMaxAge(`${Math.floor(seconds)} ${cacheControl}`);
  res.setHeader('Cache-Control', header);
  res.setHeader('Expires', expiresAfter(policy, maxAge < Math.floor(seconds) ? maxAge : seconds));
}
