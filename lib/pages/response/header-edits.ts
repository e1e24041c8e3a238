// Records changes to a response's headers, so that they can be replayed or undone.
import type { ServerResponse } from 'node:http';
import { fieldText, hopByHop, type Fields, type FieldValue } from '../../http/fields';
import { addVary } from '../../http/response-headers';
import { rawHeaderNames } from '../../internals/hooks';
import type { HeaderEdit } from '../model/page';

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
