// Finds what belongs to one request in a response that is about to be stored for all.
import { decodeBody, PlainText } from '../http/plain-text';
import type { HeaderEdit } from './page';
import type { PageSettings } from './settings';

// These hold words and numbers of their own, which a short value could match.
const FIXED_WORDS = new Set(['content-type', 'cache-control', 'vary', 'expires', 'accept-ranges']);

const parametersOf = (url: string): string[] =>
  url.includes('?') ? url.slice(url.indexOf('?') + 1).split('&') : [];

/** The values of the query parameters that are not in the key, and their names where a visitor chose those. */
export function droppedParameters(url: string, { filterUrl, listsKeptParameters }: PageSettings): string[] {
  const keyed = filterUrl?.(url) ?? url;
  if (keyed === url) return [];
  const kept = new Set(parametersOf(keyed));
  return parametersOf(url).flatMap((pair) => {
    if (kept.has(pair)) return [];
    const [name = '', ...rest] = pair.split('=');
    const value = rest.join('=');
    return value === '' || listsKeptParameters || /[^\w.-]/.test(name) ? [name, value] : [value];
  });
}

/** The headers and body of a response as one text. Absent if the body cannot be decoded. */
export function responseText(
  edits: readonly HeaderEdit[],
  body: Buffer,
  coding: string | undefined,
  limit: number,
): PlainText | undefined {
  const headers = edits.map(([, name, value = '']) => (FIXED_WORDS.has(name.toLowerCase()) ? '' : value));
  const decoded = decodeBody(body, coding, limit);
  return decoded && new PlainText(`${headers.flat().join('\n')}\n${decoded.toString()}`);
}
