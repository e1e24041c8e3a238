// Distinguishes a store that is up but refuses writes from one that is down.
import { noop } from '../common/async';
import { codeOf, messageOf } from '../common/errors';
import type { Backend } from './backend';

// The codes are those of the file system and of PostgreSQL. Redis, memcached and SQLite are told by message.
const FULL_CODES: unknown[] = ['ENOSPC', 'EDQUOT', '53100'];
const FULL = /\bOOM command|^memcached answered: Out of memory|database or disk is full/;
const READ_ONLY_CODES: unknown[] = ['EROFS', '25006'];
const READ_ONLY = /\bREADONLY |readonly database/;
const FORBIDDEN_CODES: unknown[] = ['EACCES', 'EFBIG', '42501'];
const FORBIDDEN = /\b(MISCONF|NOREPLICAS|NOPERM) /;

/** Whether a write failed for want of memory or disk space. */
export function isFull(error: unknown): boolean {
  return FULL_CODES.includes(codeOf(error)) || FULL.test(messageOf(error));
}

/** Whether a write failed because the store is read-only, as a former primary is after a failover. */
export function isReadOnly(error: unknown): boolean {
  return READ_ONLY_CODES.includes(codeOf(error)) || READ_ONLY.test(messageOf(error));
}

/** Whether a write failed for a reason that does not affect reads. */
export function isRefusal(error: unknown): boolean {
  const forbidden = FORBIDDEN_CODES.includes(codeOf(error)) || FORBIDDEN.test(messageOf(error));
  return forbidden || isFull(error) || isReadOnly(error);
}

/** Deletes the old value if a write failed for want of space. A miss is better than the value that was to go. */
export async function deleteIfFull(backend: Backend, key: string, write: Promise<boolean>): Promise<boolean> {
  try {
    return await write;
  } catch (error) {
    if (isFull(error)) await backend.delete(key).catch(noop);
    throw error;
  }
}
