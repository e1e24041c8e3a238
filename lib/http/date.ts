// Parses and formats HTTP dates.
import { memoize } from '../common/memoize';
import { fieldText, type FieldValue } from './fields';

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
