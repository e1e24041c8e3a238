// Compares a new render with the page that the cache would have sent, or with another render.
import { decodeBody } from '../../http/encoding';
import { fieldText } from '../../http/fields';
import { parseVary } from '../../http/vary';
import type { Difference } from '../../observe/stats';
import type { HeaderEdit } from '../model/page';
import type { Capture } from '../render/capture';

export interface Comparable {
  status: number;
  edits: readonly HeaderEdit[];
  /** The body without its holes. */
  body: Buffer;
}

// These headers depend on the time, the encoding or the holes, so they are not compared.
const UNCOMPARED = new Set(['expires', 'content-encoding', 'accept-ranges']);
const BEFORE = 30;
const AFTER = 50;

const codingOf = ({ edits }: Comparable): string | undefined =>
  fieldText(edits.find(([, name]) => name.toLowerCase() === 'content-encoding')?.[2]);

function headersOf({ edits }: Comparable): Map<string, string> {
  const headers = new Map<string, string>();
  for (const [action, spelling, value] of edits) {
    const name = spelling.toLowerCase();
    const varies = name === 'vary' && parseVary(value).filter((each) => each !== 'accept-encoding');
    const text = varies ? varies.join() : fieldText(value);
    if (!UNCOMPARED.has(name) && text !== '')
      headers.set(name, action === 'remove' ? '(removed)' : (text ?? ''));
  }
  return headers;
}

/** A render as it would be stored. Absent if its holes cannot be found. */
export function comparableOf(capture: Capture, body: Buffer): Comparable | undefined {
  const { own, request } = capture;
  const template =
    own && request.requestState.holes?.templateOf(own.fields, body, request.settings.maxBodySize);
  if (!own || template === 'undecodable') return undefined;
  const edits = capture.edits().filter(([, name]) => !template || name.toLowerCase() !== 'content-encoding');
  return { status: own.status, edits, body: template?.body ?? body };
}

const plainBodyOf = (response: Comparable, limit: number): Buffer =>
  decodeBody(response.body, codingOf(response), limit) ?? response.body;

/** All that is compared, as one text with a character for each byte. */
export const plainFormOf = (response: Comparable, limit: number): string =>
  JSON.stringify([response.status, ...[...headersOf(response)].sort()]) +
  plainBodyOf(response, limit).toString('latin1');

/** Reports a render that was too large to record. A compressed stored body may be as large, so it is skipped. */
export function differenceInSize(stored: Comparable): Difference | undefined {
  if (codingOf(stored) !== undefined) return undefined;
  return { part: 'body', stored: `(${stored.body.length} bytes)`, rendered: '(larger than maxBodySize)' };
}

/** The first difference, if there is one. `limit` bounds a decoded body. */
export function differenceBetween(
  stored: Comparable,
  rendered: Comparable,
  limit: number,
): Difference | undefined {
  if (stored.status !== rendered.status)
    return { part: 'status', stored: String(stored.status), rendered: String(rendered.status) };

  const [old, now] = [plainBodyOf(stored, limit), plainBodyOf(rendered, limit)];
  if (!old.equals(now)) {
    let at = 0;
    while (at < old.length && old[at] === now[at]) at++;
    const excerpt = (body: Buffer): string => body.toString('utf8', Math.max(0, at - BEFORE), at + AFTER);
    return { part: 'body', stored: excerpt(old), rendered: excerpt(now) };
  }

  const [before, after] = [headersOf(stored), headersOf(rendered)];
  const part = [...before.keys(), ...after.keys()].find((name) => before.get(name) !== after.get(name));
  if (part === undefined) return undefined;
  // A header may hold a credential, so its value is not shown.
  if (!before.has(part)) return { part, stored: '(absent)', rendered: '(present)' };
  if (!after.has(part)) return { part, stored: '(present)', rendered: '(absent)' };
  return { part, stored: '(one value)', rendered: '(another value)' };
}
