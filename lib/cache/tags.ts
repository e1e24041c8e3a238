import { AsyncLocalStorage } from 'node:async_hooks';
import { checkStrings } from '../common/checks';

export const MAX_TAGS = 1000;

const storage = new AsyncLocalStorage<TagScope>();

// Following async calls slows every promise in the process, so it starts with the first tagged value.
// A scope that is older cannot tell which tags were used in it, and takes all that have been used at all.
let usedAnywhere: TagScope | undefined;

export function toTags(tags: unknown, what: string): string[] {
  return checkStrings(typeof tags === 'string' ? [tags] : tags, what);
}

/** Collects the tags of the values and fragments that one page or value is made from. */
export class TagScope {
  readonly #followed = usedAnywhere !== undefined;
  #tags: Set<string> | undefined;

  add(tags: Iterable<string>): void {
    for (const tag of tags) {
      this.#tags ??= new Set();
      if (this.#tags.size <= MAX_TAGS) this.#tags.add(tag);
    }
  }

  run<T>(work: () => T): T {
    return this.#followed ? storage.run(this, work) : work();
  }

  /** More than `MAX_TAGS` means that some are missing, and that the result must not be stored. */
  collect(): string[] {
    if (!this.#followed && usedAnywhere) this.add(usedAnywhere.#tags ?? []);
    return this.#tags ? [...this.#tags] : [];
  }
}

/** Passes tags on to the page or value that the caller is part of. */
export function noteTags(tags: readonly string[]): void {
  if (tags.length === 0) return;
  (usedAnywhere ??= new TagScope()).add(tags);
  storage.getStore()?.add(tags);
}
