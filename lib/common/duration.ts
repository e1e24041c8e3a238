// Parses durations such as `'5 minutes'`.
import { types } from 'node:util';
import ms from 'ms';
import { invalid } from './errors';

/**
 * Seconds, as a number or a numeric string; text such as `'5 minutes'`; a `Date`, for "until then";
 * or `null`, for "until deleted". Zero or less means "do not keep".
 */
export type Duration = number | string | Date | null;

const NUMERIC = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
// Later than this, stores and dates overflow, and nobody can tell it from "until deleted".
const CENTURY = 100 * 365 * 86_400;

function read(value: unknown, now: number): number | undefined {
  if (value === null) return Infinity;
  if (typeof value === 'number') return value;
  if (types.isDate(value)) return (value.getTime() - now) / 1000;
  if (typeof value !== 'string' || value.trim() === '' || value.length > 100) return undefined;
  const text = value.trim();
  // `ms` alone would read a bare number as milliseconds.
  return NUMERIC.test(text) ? Number(text) : ms(text as ms.StringValue) / 1000;
}

/** Seconds from `now`: never negative, and `Infinity` for "until deleted". */
export function toSeconds(value: unknown, what: string, now = Date.now()): number {
  const seconds = read(value, now);
  if (seconds === undefined || Number.isNaN(seconds)) {
    throw invalid(what, 'seconds or a duration such as "5 minutes"', value);
  }
  return seconds > CENTURY ? Infinity : Math.max(0, seconds);
}

/** Milliseconds, for a setting that feeds a timer. */
export function toDelay(value: unknown, what: string): number {
  const delay = Math.ceil(toSeconds(value, what) * 1000);
  if (delay <= 0 || delay >= 2 ** 31 || types.isDate(value)) {
    throw invalid(what, 'a duration above zero and below 24 days', value);
  }
  return delay;
}
