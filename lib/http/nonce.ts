// The nonces in a response's Content-Security-Policy.
import type { FieldValue } from './fields';

const POLICIES = ['content-security-policy', 'content-security-policy-report-only'];

export function noncesIn(header: (name: string) => FieldValue): string[] {
  if (POLICIES.every((name) => header(name) === undefined)) return [];
  const policies = POLICIES.map((name) => header(name) ?? '').join();
  return Array.from(policies.matchAll(/'nonce-([^']*)/gi), ([, nonce = '']) => nonce);
}
