// Detects one request's data in a response that is about to be stored for everyone.
import { decodeBody, PlainText } from '../../http/plain-text';
import type { HeaderEdit } from '../model/page';
import type { PageSettings } from '../model/settings';

// These headers are not searched, because a short value could match their standard words and numbers.
const FIXED_WORDS = new Set(['content-type', 'cache-control', 'vary', 'expires', 'accept-ranges']);

const parametersOf = (url: string): string[] =>
  url.includes('?') ? url.slice(url.indexOf('?') + 1).split('&') : [];

// A value this short, such as the 1 in `?ref=1`, appears in most pages by chance.
const TINY = 2;

/** Calls `listener` when the app reads `req.query`. */
function onQueryRead(req: { query?: unknown }, listener: () => void): void {
  const own = Object.getOwnPropertyDescriptor(req, 'query');
  if (own?.configurable === false) return listener();
  let read = (): unknown =>
    own ? (own.get?.call(req) ?? own.value) : Reflect.get(Object.getPrototypeOf(req) as object, 'query', req);
  if (!('query' in req)) return;
  Object.defineProperty(req, 'query', {
    configurable: true,
    enumerable: own?.enumerable ?? false,
    get: () => (listener(), read()),
    set: (value: unknown) => void (read = () => value),
  });
}

/** The name and the value of each parameter that `query` leaves out of the key. */
export function droppedParameters(url: string, { filterUrl }: PageSettings): string[][] {
  const keyed = filterUrl?.(url) ?? url;
  if (keyed === url) return [];
  const kept = new Set(parametersOf(keyed));
  return parametersOf(url)
    .filter((pair) => !kept.has(pair))
    .map((pair) => pair.split(/=(.*)/s));
}

/** A parameter's name as it is reported. One with no value may itself be a token. */
export const parameterName = ([name = '', value = '']: string[]): string =>
  name.length > 64 || (name.length >= 16 && /^=*$/.test(value)) ? '(no name)' : name;

/**
 * Returns a function that finds a query parameter which the response repeats but the key leaves out, or
 * `undefined` if the key leaves none out. Call this before the handler runs.
 */
export function watchDroppedParameters(
  req: object,
  url: string,
  settings: PageSettings,
): ((text: PlainText) => string | undefined) | undefined {
  const dropped = droppedParameters(url, settings);
  if (dropped.length === 0) return undefined;
  let wasRead = false;
  if (dropped.flat().some((text) => text !== '' && text.length <= TINY))
    onQueryRead(req, () => (wasRead = true));
  return (text) => {
    const echoed = dropped.find(([name = '', value = '']) => {
      const shows = (part: string): boolean => (part.length > TINY || wasRead) && text.includes(part);
      // A name that the app has listed may appear in its own scripts, so only names that the visitor chose
      // are searched for.
      const isChosen = settings.listsKeptParameters || /[^\w.-]/.test(name);
      return shows(value) || (isChosen && shows(name)) || text.includes(`${name}=${value}`);
    });
    return echoed && parameterName(echoed);
  };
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
