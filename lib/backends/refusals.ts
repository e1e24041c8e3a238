// Distinguishes a store that is up but refuses writes from one that is down.
import { codeOf, messageOf } from '../common/errors';

// The codes are those of the file system and of PostgreSQL. Redis, memcached and SQLite are told by message.
const FULL =
  /^(ENOSPC|EDQUOT|53100) |\bOOM command|memcached answered: Out of memory|database or disk is full/;
const READ_ONLY = /^(EROFS|25006) |\bREADONLY |readonly database/;
const FORBIDDEN = /^(EACCES|EFBIG|42501) |\b(MISCONF|NOREPLICAS|NOPERM) /;

const textOf = (error: unknown): string => `${String(codeOf(error))} ${messageOf(error)}`;

/** Whether a write failed for want of memory or disk space. */
export const isFull = (error: unknown): boolean => FULL.test(textOf(error));

/** Whether a write failed because the store is read-only, as a former primary is after a failover. */
export const isReadOnly = (error: unknown): boolean => READ_ONLY.test(textOf(error));

/** Whether a write failed for a reason that does not affect reads. */
export function isRefusal(error: unknown): boolean {
  return FORBIDDEN.test(textOf(error)) || isFull(error) || isReadOnly(error);
}
