// Evaluates the preconditions of a request, and its Range (RFC 9110 §13 and §14).
import parseRange from 'range-parser';
import { digest } from '../common/bytes';
import { fieldText, parseHttpDate, splitList, type Fields, type FieldValue } from './fields';

// The `fresh` package knows neither If-Match nor If-Unmodified-Since, and takes loose dates.

export interface Validators {
  etag?: string | undefined;
  /** An HTTP date. */
  lastModified?: string | undefined;
}

export function validatorsOf(response: Fields): Validators {
  return { etag: fieldText(response.etag), lastModified: fieldText(response['last-modified']) };
}

export function etagOf(body: Uint8Array): string {
  return `"${digest(body).slice(0, 27)}"`;
}

/** Whether a tag has the form of those that Express or `etagOf` make of a body, and so matches that very body only. */
export const isDigestTag = (tag: FieldValue): boolean =>
  /^(W\/)?"([\da-f]+-)?[\w+/-]{27}(--gzip|--br)?"$/.test(fieldText(tag) ?? '');

/** A strong tag names exact bytes, so each encoded copy needs its own (RFC 9110 §8.8.3.3). */
export function etagOfCopy(etag: string, coding: string): string {
  return etag.startsWith('"') && etag.endsWith('"') ? `${etag.slice(0, -1)}--${coding}"` : etag;
}

const opaque = (tag: string): string => (tag.startsWith('W/') ? tag.slice(2) : tag);

/** Whether a list holds the tag, or that of one of its encoded copies (§8.8.3.2). */
function listed(list: string, etag: string | undefined, strong: boolean): boolean {
  if (etag === undefined || (strong && etag.startsWith('W/'))) return false;
  const wanted = opaque(etag);
  // A backslash is an ordinary character in a tag, so this is not a list of quoted strings.
  return (list.match(/(?:W\/)?"[^"]*"|[^\s,"]+/g) ?? []).some((member) => {
    const tag = strong ? member : opaque(member);
    return tag === wanted || tag.replace(/--(?:gzip|br)"$/, '"') === wanted;
  });
}

/** `undefined` when either date is missing or invalid: the condition is then ignored. */
function modifiedSince(header: FieldValue, lastModified: string | undefined): boolean | undefined {
  const since = parseHttpDate(header);
  const modified = since === undefined ? undefined : parseHttpDate(lastModified);
  return since === undefined || modified === undefined ? undefined : modified > since;
}

/** The status that a request's preconditions call for, if any, in the order of RFC 9110 §13.2.2. */
export function evaluatePreconditions(
  method: string | undefined,
  request: Fields,
  { etag, lastModified }: Validators,
  exists = true,
): 304 | 412 | undefined {
  const reads = method === 'GET' || method === 'HEAD';
  const matches = (list: string, strong: boolean): boolean =>
    list.trim() === '*' ? exists : listed(list, etag, strong);

  const ifMatch = fieldText(request['if-match']);
  if (ifMatch !== undefined) {
    if (!matches(ifMatch, true)) return 412;
  } else if (modifiedSince(request['if-unmodified-since'], lastModified)) {
    return 412;
  }

  const ifNoneMatch = fieldText(request['if-none-match']);
  if (ifNoneMatch !== undefined) {
    if (matches(ifNoneMatch, false)) return reads ? 304 : 412;
  } else if (reads && modifiedSince(request['if-modified-since'], lastModified) === false) {
    return 304;
  }
  return undefined;
}

/** RFC 9110 §13.1.5: a strong tag, or the exact date. */
function ifRangeHolds(condition: string | undefined, { etag, lastModified }: Validators): boolean {
  if (condition === undefined) return true;
  if (condition.startsWith('"')) return condition === etag;
  const date = parseHttpDate(condition);
  return date !== undefined && date === parseHttpDate(lastModified);
}

function isWellFormed(range: string): boolean {
  const [, first, last] = /^(\d*)-(\d*)$/.exec(range) ?? [];
  return first && last ? Number(first) <= Number(last) : Boolean(first || last);
}

/** The one range to send (RFC 9110 §14.2), with its last byte. `undefined` means the whole body, which is always allowed. */
export function selectRange(
  request: Fields,
  size: number,
  validators: Validators,
): { start: number; end: number } | 'unsatisfiable' | undefined {
  const header = fieldText(request.range) ?? '';
  if (size === 0 || !/^bytes=/i.test(header)) return undefined;
  if (!ifRangeHolds(fieldText(request['if-range']), validators)) return undefined;
  // range-parser calls some malformed ranges unsatisfiable, and a suffix longer than the body too.
  const asked = splitList(header.slice('bytes='.length));
  if (asked.length === 0 || !asked.every(isWellFormed)) return undefined;
  const clamped = asked.map((range) => (Number(range) < -size ? '0-' : range));
  const ranges = parseRange(size, `bytes=${clamped.join()}`, { combine: true });
  if (ranges === -1) return 'unsatisfiable';
  return ranges !== -2 && ranges.length === 1 ? ranges[0] : undefined;
}
