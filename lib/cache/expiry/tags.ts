// The tags that users give to pages, fragments and values.
import { checkStrings } from '../../common/checks';

export const MAX_TAGS = 1000;

export function toTags(tags: unknown, what: string): string[] {
  return checkStrings(typeof tags === 'string' ? [tags] : tags, what);
}
