// Warns of a name to expire that was probably meant otherwise. It may be a real name, so it is expired all the same.
import { show } from '../../common/errors';
import { processWide } from '../../common/process-wide';
import { createWarner } from '../store/reporter';

const PATTERN = /\*|\/:[a-z_]/i;

export const warnOfSlip = processWide('expiry warnings', () => createWarner('CacheExpiryWarning'));

export function slipInPath(path: string): string | undefined {
  const at = path.search(PATTERN);
  if (at === -1) return undefined;
  const prefix = path.slice(0, path.lastIndexOf('/', at)) || '/';
  return (
    `${show(path)} is expired as one path, and not as a pattern. To expire all that lies below ${show(prefix)}, ` +
    'give that to expirePrefix, or to --prefix.'
  );
}

export function slipInTag(tag: string): string | undefined {
  if (!tag.includes(',')) return undefined;
  const tags = tag.split(',').map((part) => part.trim());
  return (
    `${show(tag)} is expired as one tag. To expire several, give expireTags the list ${JSON.stringify(tags)}, ` +
    `or write --tag ${tags.join(' ')}.`
  );
}
