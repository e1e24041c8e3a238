// The grammar that all header fields share, dates included (RFC 9110 §5).
import { memoize } from '../common/state';

export type FieldValue = string | number | readonly string[] | undefined;
/** Header fields by lower-case name. */
export type Fields = Readonly<Record<string, FieldValue>>;

const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;

export function isToken(text: unknown): text is string {
  return typeof text === 'string' && TOKEN.test(text);
}

/** A field's lines as one value (§5.3). Anything else, such as an inherited `constructor`, is absent. */
export function fieldText(value: FieldValue): string | undefined {
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return String(value);
  return Array.isArray(value) ? value.join(', ') : undefined;
}

const memberPattern = memoize(
  (separators) => new RegExp(`(?:="(?:[^"\\\\]|\\\\.)*"|[^${separators}])+`, 'gs'),
);

/**
 * The non-empty members of a list (§5.6.1). A quote that never closes is an ordinary character, so that it cannot
 * hide a `private` behind it. Only the last `="` can be such a one, and so the time is linear.
 */
export function splitList(text: string, separators = ','): string[] {
  const members = text.match(memberPattern(separators)) ?? [];
  return members.map((member) => member.trim()).filter((member) => member !== '');
}

// RFC 9110 §7.6.1 and RFC 9111 §3.1.
const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);

/** The names of the fields of a message that concern one connection only. */
export function hopByHop(fields: Fields): ReadonlySet<string> {
  const connection = fieldText(fields.connection);
  return connection ? new Set([...HOP_BY_HOP, ...splitList(connection.toLowerCase())]) : HOP_BY_HOP;
}

/** The fields that describe a body, which a 304 leaves out (§15.4.5). */
export const BODY_FIELDS = ['content-type', 'content-length', 'content-encoding', 'content-language'];

export function hasBody(status: number): boolean {
  return status >= 200 && status !== 204 && status !== 304;
}

/** Matches names against patterns in which `*` stands for any text. */
export function nameMatcher(patterns: readonly string[]): (name: string) => boolean {
  const exact = new Set(patterns);
  const globs = patterns.filter((pattern) => pattern.includes('*')).map((pattern) => pattern.split('*'));
  return (name) => exact.has(name) || globs.some((parts) => matchesGlob(name, parts));
}

// Not a regular expression: with several stars, a visitor's long name could make that backtrack.
function matchesGlob(name: string, parts: string[]): boolean {
  const [first = '', last = ''] = [parts[0], parts.at(-1)];
  if (!name.startsWith(first) || !name.endsWith(last)) return false;
  let at = first.length;
  for (const part of parts.slice(1, -1)) {
    const found = name.indexOf(part, at);
    if (found === -1) return false;
    at = found + part.length;
  }
  return at <= name.length - last.length;
}

/** A field's name as it is usually spelt. */
export const titleCase = (name: string): string => name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());

const MONTHS = 'jan feb mar apr may jun jul aug sep oct nov dec'.split(' ');
const DAY = '(?:mon|tue|wed|thu|fri|sat|sun)';
const LONG_DAY = '(?:mon|tues|wednes|thurs|fri|satur|sun)day';
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = '(?<hour>[01]\\d|2[0-3]):(?<minute>[0-5]\\d):(?<second>[0-5]\\d|60)';

// RFC 9110 §5.6.7, without regard to case as RFC 9111 §4.2 asks. `Date.parse` would also take "0".
const FORMS = [
  `${DAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `${LONG_DAY}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `${DAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'));

/** A two-digit year is the latest one that is at most 50 years ahead. */
function fullYear(digits: string): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date().getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}

/** Milliseconds since the epoch, for the three forms of an HTTP date and nothing else. */
export function parseHttpDate(value: FieldValue): number | undefined {
  const text = fieldText(value)?.trim();
  if (text === undefined) return undefined;
  const parts = FORMS.find((form) => form.test(text))?.exec(text)?.groups;
  if (!parts) return undefined;
  const { year = '', month = '', day, hour, minute, second } = parts;
  const date = new Date(0);
  date.setUTCFullYear(fullYear(year), MONTHS.indexOf(month.toLowerCase()), Number(day));
  if (date.getUTCDate() !== Number(day)) return undefined;
  return date.setUTCHours(Number(hour), Number(minute), Number(second));
}

// Pages that are rendered in the same second share their dates, and formatting one is slow.
const formatSecond = memoize((second: number) => new Date(second * 1000).toUTCString());

export const formatHttpDate = (time: number): string => formatSecond(Math.floor(time / 1000));
