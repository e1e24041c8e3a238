// Parses Vary, and reads the request headers that it names.
import { memoize } from '../common/state';
import { fieldText, splitList, type Fields, type FieldValue } from './fields';

// The `vary` package throws on a malformed name and misses a `*` after a tab; a cache must do neither.

const names = (text: string): string[] => text.split(/[\s,]/).filter((name) => name !== '');

const tidy = memoize((text) => {
  const spellings = new Map<string, string>();
  for (const name of names(text)) {
    if (!spellings.has(name.toLowerCase())) spellings.set(name.toLowerCase(), name);
  }
  return spellings.has('*') ? '*' : [...spellings.values()].join(', ');
});

const parse = memoize((text): readonly string[] => names(tidy(text).toLowerCase()).sort());

/** The names in a Vary field: lower-case, sorted and unique; just `*` if that is among them. Never throws. */
export function parseVary(value: FieldValue): readonly string[] {
  return parse(fieldText(value) ?? '');
}

/** A Vary field with more names added. */
export function mergeVary(current: FieldValue, added: string): string {
  const text = fieldText(current);
  return tidy(text === undefined ? added : `${text},${added}`);
}

/** Drops optional white space, a weight of 1 and trailing zeros (RFC 9110 §12.4.2). */
function weighted(text: string): string[] {
  return splitList(text.toLowerCase()).map((member) => {
    const [name = '', ...parameters] = member.split(';').map((part) => part.trim());
    const weight = parameters.length === 1 ? /^q=([01](?:\.\d{0,3})?)$/.exec(parameters[0] ?? '') : null;
    if (!weight) return [name, ...parameters].join(';');
    return Number(weight[1]) === 1 ? name : `${name};q=${Number(weight[1])}`;
  });
}

// RFC 9111 §4.1. Languages, charsets and media types keep their order: Express takes the first of equals,
// so `en, de` and `de, en` are different pages. Any coding that a client lists decodes to the same page.
const NORMALISERS = new Map<string, (text: string) => string>([
  ['accept-encoding', memoize((text) => weighted(text).sort().join())],
  ['accept-language', memoize((text) => weighted(text).join())],
  ['accept-charset', memoize((text) => weighted(text).join())],
  ['accept', memoize((text) => splitList(text).join())],
]);

/** Encodes a request's values for the given header names as one unambiguous string. */
export function varyValues(varyNames: readonly string[], request: Fields): string {
  let values = '';
  for (const name of varyNames) {
    const sent = fieldText(request[name]);
    const value = sent === undefined ? undefined : (NORMALISERS.get(name)?.(sent) ?? sent);
    values += value === undefined ? '-' : `${value.length}:${value}`;
  }
  return values;
}
