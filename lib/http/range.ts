// Evaluates Range and If-Range.
import parseRange from 'range-parser';
import type { Validators } from './conditional';
import { parseHttpDate } from './date';
import { fieldText, splitList, type Fields } from './fields';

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
): parseRange.Range | 'unsatisfiable' | undefined {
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
