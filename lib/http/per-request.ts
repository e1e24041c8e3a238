// What in a response's headers belongs to one request, and so must not be sent again with a stored page.
import { checkStrings } from '../common/errors';
import { memoize } from '../common/state';
import { cookieLines } from './cookies';
import { nameMatcher, type Fields, type FieldValue } from './fields';

const PER_REQUEST_HEADERS = [
  ...['*request-id', '*requestid', '*correlation-id', '*trace-id', '*trace-context', 'x-b3-*', 'b3'],
  ...['traceparent', 'tracestate', 'traceresponse', 'ratelimit*', 'x-ratelimit-*', 'x-rate-limit-*'],
  ...['retry-after', 'server-timing', 'x-response-time', 'x-runtime', 'cf-ray', 'sentry-trace'],
];

/** Reads a `perRequestHeaders` option, and gives a test for a header's name. */
export function perRequestMatcher(option: unknown, what: string): (name: string) => boolean {
  const more = checkStrings(option ?? [], what).map((name) => name.toLowerCase());
  const matches = nameMatcher([...PER_REQUEST_HEADERS, ...more]);
  return memoize((name) => matches(name.toLowerCase()));
}

const POLICIES = ['content-security-policy', 'content-security-policy-report-only'];

/** Whether a response's headers have a cookie or a nonce, which no other request may get. */
export const hasOwnData = (fields: Fields): boolean =>
  [cookieLines, noncesIn].some((find) => find((name) => fields[name]).length > 0);

export function noncesIn(header: (name: string) => FieldValue): string[] {
  if (POLICIES.every((name) => header(name) === undefined)) return [];
  const policies = POLICIES.map((name) => header(name) ?? '').join();
  return Array.from(policies.matchAll(/'nonce-([^']*)/gi), ([, nonce = '']) => nonce);
}
