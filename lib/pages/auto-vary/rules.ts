// What follows from a render's inputs: who may have the page, and what other caches have to be told.
import { memoize } from '../../common/memoize';
import { titleCase } from '../../http/fields';
import { mergeVary } from '../../http/vary';
import type { CachePolicy } from '../model/page';
import type { PageSettings } from '../model/settings';
import { REWRITTEN_URL, type Inputs } from './inputs';
import { ADDRESS, ALL, publicName } from './names';
import type { Reads } from './reads';

/** The inputs that choose the page. */
export const countedInputs = ({ names, inputs }: Reads): string[] =>
  [...names].filter((name) => !inputs.isIgnored(name) && inputs.isComparable(name));

/** The inputs that hold an object which no earlier request had. */
export const firstSeenInputs = ({ names, inputs }: Reads): string[] =>
  inputs.uncomparable().filter((name) => names.has(name) && !inputs.isIgnored(name));

/** The inputs that no other request can be compared by. With any of them, only the usual rules apply. */
export function uncomparableInputs(reads: Reads): string[] {
  const found = firstSeenInputs(reads).map(publicName);
  return reads.isIncomplete ? [...found, `req:${ALL}`] : found;
}

const spellingOf = memoize((input) => titleCase(input.slice('header:'.length)));

/** Adds a render's inputs to its policy. `sharedByInputs` is given if the page may go to known visitors. */
export function withInputs(
  policy: CachePolicy,
  reads: Reads,
  sharedByInputs: readonly string[] | undefined,
): CachePolicy {
  const names = countedInputs(reads);
  const told = new Set<string>();
  let isPrivate = false;
  for (const name of names) {
    if (name.startsWith('header:') && name !== `header:${ALL}`) told.add(spellingOf(name));
    else told.add('Cookie');
    // A local or a property may have come from any header, so Vary cannot name what chose the page.
    const isDerived = /^(locals|req|res):/.test(name) && name !== `locals:${ALL}`;
    isPrivate ||=
      name === ADDRESS || name === `header:${ALL}` || (isDerived && !reads.inputs.isNothing(name));
  }
  // Not a spread with further properties, for which V8 would make a new hidden class each time.
  return Object.assign({}, policy, {
    vary: names.length === 0 ? policy.vary : [...policy.vary, ...names].sort(),
    addedVary: told.size === 0 ? policy.addedVary : mergeVary(policy.addedVary, [...told].join()),
    isPrivate,
    sharedByInputs,
  });
}

/** Whether a page that was found by its inputs may go to this request, whoever makes it. */
export function isSharedByInputs({ sharedByInputs, vary }: CachePolicy, inputs: Inputs): boolean {
  if (sharedByInputs === undefined || !isSameRoute(vary, inputs)) return false;
  // Reads of absent `res` properties, and `in` tests on present ones, cannot be observed.
  const odd = sharedByInputs.filter((name) => !inputs.hasProperty(name) && !inputs.isIgnored(name));
  for (const key of inputs.responseProperties())
    if (!sharedByInputs.includes(`res:${key}`)) odd.push(`res:${key}`);
  inputs.oddProperties = odd;
  return odd.length === 0;
}

/** Middleware may have sent this request, and not the page's, to another route by rewriting its URL. */
export const isSameRoute = (vary: readonly string[], inputs: Inputs): boolean =>
  !inputs.isRewritten || vary.includes(REWRITTEN_URL) || inputs.isIgnored(REWRITTEN_URL);

/** The inputs whose values no anonymous visitor could have had. */
export function personalInputs(reads: Reads, { cookies, credentialHeaders }: PageSettings): string[] {
  const isPersonal = (name: string): boolean => {
    const key = name.slice(name.indexOf(':') + 1);
    if (name.startsWith('cookie:')) return cookies.roleOf(key) === 'identifying';
    if (name.startsWith('header:')) return key === 'cookie' || credentialHeaders.includes(key);
    return name.startsWith('session:') || /^req:(user|auth|sessionID|rawHeaders)$/.test(publicName(name));
  };
  return countedInputs(reads)
    .filter((name) => isPersonal(name) && !reads.inputs.isNothing(name))
    .map(publicName);
}
