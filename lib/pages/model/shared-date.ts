// Detects successive pages at one URL that have the same Last-Modified, which has a resolution of one second.
import type { Validators } from '../../http/conditional';
import { formatHttpDate, parseHttpDate } from '../../http/date';
import type { Page } from './page';

export type Version = Pick<Page, 'etag' | 'lastModified' | 'sharesDate'>;

// A cleared store no longer has the previous page, so the pages of the current second are remembered here.
const MAX_RECENT = 10_000;
let recent = new Map<string, Version>();
let second = 0;

/** Sets `sharesDate` on a new page, if an earlier one under its key differed and had the same date. */
export function noteVersion(key: string, page: Page, replaced: Version | undefined): void {
  const now = Math.floor(Date.now() / 1000);
  if (now !== second) [second, recent] = [now, new Map<string, Version>()];
  const { etag, lastModified } = page;
  const clashes = (other: Version | undefined): boolean =>
    other?.lastModified === lastModified && (other.etag !== etag || other.sharesDate === true);
  if (clashes(replaced) || clashes(recent.get(key))) page.sharesDate = true;
  if (recent.size < MAX_RECENT) recent.set(key, { etag, lastModified, sharesDate: page.sharesDate });
}

/**
 * The validators to check preconditions against. A date that two versions share is moved on by a second, so
 * that it cannot match (RFC 9110 §8.8.2.2).
 */
export function validatorsOfPage(page: Page): Validators {
  const date = page.sharesDate ? parseHttpDate(page.lastModified) : undefined;
  return date === undefined ? page : { etag: page.etag, lastModified: formatHttpDate(date + 1000) };
}
