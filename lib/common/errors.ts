// What can go wrong: the error for a failure at run time, and the checks that refuse a bad option or argument.
import { inspect, types } from 'node:util';
import ms from 'ms';
import { shareClass } from './state';

/** What went wrong, for code that handles errors. */
export type CacheErrorCode =
  | 'CACHEPAGE_STORE_FAILED'
  | 'CACHEPAGE_CDN_FAILED'
  | 'CACHEPAGE_DATABASE_FAILED'
  | 'CACHEPAGE_MISSING_KEY'
  | 'CACHEPAGE_LOCKED'
  | 'CACHEPAGE_MISSING_PACKAGE'
  | 'CACHEPAGE_UNKNOWN_CACHE';

/** A failure at run time. A bad argument is a `TypeError` instead. */
export class CacheError extends Error {
  override readonly name = 'CacheError';

  constructor(
    readonly code: CacheErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

shareClass('CacheError', CacheError);

export function isStoreFailure(error: unknown): error is CacheError {
  return error instanceof CacheError && error.code === 'CACHEPAGE_STORE_FAILED';
}

/** Hides everything in a URL that could be a password, even when the URL is malformed. */
export function redact(text: string): string {
  const start = text.includes('://') ? text.indexOf('://') + 3 : 0;
  const at = text.lastIndexOf('@');
  const hasLogin = at > start && (start > 0 || text.slice(0, at).includes(':'));
  const shown = hasLogin ? `${text.slice(0, start)}***${text.slice(at)}` : text;
  return shown.replace(/([?&][^=&?]*pass[^=&?]*=)[^&]*/gi, '$1***');
}

/** A value as an error message shows it. Objects are only named, as they may hold credentials. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(redact(value).slice(0, 200));
  if (Array.isArray(value)) return `[${value.slice(0, 5).map(show).join(', ')}]`;
  if (typeof value === 'function') return 'a function';
  return inspect(value, { depth: -1 });
}

/** `invalid('cachePage: timeout', 'seconds', 'soon')` reads `cachePage: timeout must be seconds, got "soon"`. */
export function invalid(what: string, expected: string, got: unknown): TypeError {
  return new TypeError(`${what} must be ${expected}, got ${show(got)}`);
}

// Errors from Node's own modules fail `instanceof` inside a VM, so these two go by shape.

export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | null | undefined)?.code;
}

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' && message !== '' ? message : String(codeOf(error) ?? error);
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === 'function';
}

/** Checks that `options` is absent, or an object with no names but the `known` ones. */
export function checkOptions(options: unknown, known: readonly string[], what: string): void {
  if (options === undefined) return;
  if (!isObject(options)) throw invalid(`${what}: options`, 'an object', options);
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw new TypeError(`${what}: unknown option "${unknown}"; the options are ${known.join(', ')}`);
  }
}

export function checkBoolean(value: unknown, what: string): boolean {
  if (typeof value !== 'boolean') throw invalid(what, 'true or false', value);
  return value;
}

export function checkString(value: unknown, what: string): string {
  if (typeof value !== 'string') throw invalid(what, 'a string', value);
  return value;
}

export function checkFunction<F>(value: F, what: string): F {
  if (typeof value !== 'function') throw invalid(what, 'a function', value);
  return value;
}

/** Checks one option. If it is absent, it has the value `usual`, or none. */
type Read<O> = <K extends keyof O & string, T, U = undefined>(
  name: K,
  check: (value: NonNullable<O[K]>, what: string) => T,
  usual?: U,
) => T | Extract<U, undefined>;

/** Gives what `build` makes of the options. Those that it reads are the known ones, and any other is refused. */
export function readOptions<O, T>(options: O | undefined, what: string, build: (read: Read<O>) => T): T {
  const known: string[] = [];
  const result = build((name, check, usual) => {
    known.push(name);
    const value = options?.[name] === undefined ? usual : options[name];
    return (value === undefined ? value : check(value as never, `${what}: ${name}`)) as never;
  });
  checkOptions(options, known, what);
  return result;
}

export function checkStrings(value: unknown, what: string): string[] {
  if (!Array.isArray(value) || !value.every((item) => typeof item === 'string' && item !== '')) {
    throw invalid(what, 'a list of non-empty strings', value);
  }
  return [...(value as string[])];
}

/** A whole number, which may come as text from a URL or the environment. */
export function toInteger(value: unknown, what: string, least = -Infinity): number {
  const number = typeof value === 'string' && /^-?\d+$/.test(value) ? Number(value) : value;
  if (typeof number !== 'number' || !Number.isSafeInteger(number) || number < least) {
    throw invalid(what, least === -Infinity ? 'a whole number' : `a whole number from ${least}`, value);
  }
  return number;
}

/** Bytes, from a number or from text such as `'8mb'`. Units are powers of 1024. */
export function toBytes(value: unknown, what: string): number {
  const match = typeof value === 'string' ? /^(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$/i.exec(value) : null;
  const bytes = match ? Number(match[1]) * 1024 ** ' kmg'.indexOf(match[2]?.toLowerCase() ?? ' ') : value;
  if (typeof bytes !== 'number' || !Number.isFinite(bytes) || bytes < 1) {
    throw invalid(what, 'a number of bytes above zero or a size such as "8mb"', value);
  }
  return Math.floor(bytes);
}

/**
 * Seconds, as a number or a numeric string; text such as `'5 minutes'`; a `Date`, for "until then";
 * or `null`, for "until deleted". Zero or less means "do not keep".
 */
export type Duration = number | string | Date | null;

const NUMERIC = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
// Later than this, stores and dates overflow, and nobody can tell it from "until deleted".
const CENTURY = 100 * 365 * 86_400;

/** The seconds in a duration, or `NaN` if it is none. */
export function secondsIn(value: unknown, now = Date.now()): number {
  if (value === null) return Infinity;
  if (typeof value === 'number') return value;
  if (types.isDate(value)) return (value.getTime() - now) / 1000;
  if (typeof value !== 'string' || value.trim() === '' || value.length > 100) return NaN;
  const text = value.trim();
  // `ms` alone would read a bare number as milliseconds.
  return NUMERIC.test(text) ? Number(text) : ms(text as ms.StringValue) / 1000;
}

/** Seconds from `now`: never negative, and `Infinity` for "until deleted". */
export function toSeconds(value: unknown, what: string, now = Date.now()): number {
  const seconds = secondsIn(value, now);
  if (Number.isNaN(seconds)) throw invalid(what, 'seconds or a duration such as "5 minutes"', value);
  return seconds > CENTURY ? Infinity : Math.max(0, seconds);
}

/** A `Date` is a different number of seconds at each use. */
export function duration(value: unknown, what: string): (now: number) => number {
  const seconds = toSeconds(value, what);
  return typeof value === 'object' ? (now) => toSeconds(value, what, now) : () => seconds;
}

/** Milliseconds, for a setting that feeds a timer. */
export function toDelay(value: unknown, what: string): number {
  const delay = Math.ceil(toSeconds(value, what) * 1000);
  if (delay <= 0 || delay >= 2 ** 31 || types.isDate(value)) {
    throw invalid(what, 'a duration above zero and below 24 days', value);
  }
  return delay;
}
