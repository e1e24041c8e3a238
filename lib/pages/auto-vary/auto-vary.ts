// `autoVary` as the rest of the engine sees it: who may have a page, and whether and how a render is stored.
import { memoize } from '../../common/memoize';
import { titleCase } from '../../http/fields';
import { mergeVary } from '../../http/vary';
import type { Refusal } from '../../observe/reasons';
import { isInputName, publicName, type CachePolicy, type Page } from '../model/page';
import { hasPrincipal, hasUnkeyedIdentity, type Visitor } from '../model/visitor';
import { mayRead } from '../rules/access';
import { churnOf } from './churn';
import { watchContexts } from './contexts';
import type { Inputs } from './inputs';
import { LOGGER } from './libraries';
import { ADDRESS, ALL, kindOf, REWRITTEN_URL } from './names';
import { oddProperties } from './presence';
import { MAX_INPUTS, type Reads } from './reads';
import { noteRefusal, noteStored } from './warnings';
import { Watcher } from './watcher';

export { Inputs, withHeaderInputs } from './inputs';
export { mayBeSame, noteRenewedCookies, traitsOf, type Traits } from '../model/returning-visitor';
export type { Reads };

/** Whether a page that was found by its inputs may go to this request. */
export function mayHave(page: Page, visitor: Visitor, inputs: Inputs): boolean {
  const { vary, properties, sharedByInputs } = page.policy;
  // Middleware may have sent this request, and not the page's, to another route by rewriting its URL.
  if (inputs.isRewritten && !vary.includes(REWRITTEN_URL) && !inputs.isIgnored(REWRITTEN_URL)) return false;
  inputs.oddProperties = properties ? oddProperties(inputs, properties) : [];
  return inputs.oddProperties.length === 0 && (sharedByInputs === true || mayRead(visitor, page));
}

/** Returns a test for whether another request has this one's values for the inputs among `names`. */
export function sameInputsAs(inputs: Inputs, names: readonly string[]): (other: Inputs) => boolean {
  const values = [REWRITTEN_URL, ...names.filter(isInputName)].map(
    (name) => [name, inputs.valueOf(name)] as const,
  );
  return (other) => values.every(([name, value]) => other.valueOf(name) === value || other.isIgnored(name));
}

/** Runs the handler so that a `WatchedRender` of these inputs sees its async contexts too. */
export const runWatched = (inputs: Inputs, handler: () => unknown): unknown =>
  watchContexts(inputs.contextWatch, handler);

const spellingOf = memoize((input) => titleCase(input.slice('header:'.length)));

/** Adds a render's inputs to its policy, and what other caches have to be told of them. */
export function withInputs(policy: CachePolicy, reads: Reads, stored?: Partial<CachePolicy>): CachePolicy {
  const told = new Set<string>();
  let isPrivate = false;
  for (const name of reads.counted()) {
    const kind = kindOf(name);
    const isEmpty = reads.inputs.isEmpty(name);
    if (kind === 'header' && name !== `header:${ALL}`) told.add(spellingOf(name));
    // Other caches have the whole query in their keys.
    else if (kind !== 'query') told.add('Cookie');
    // A local, a property or a context may have come from any header, so Vary cannot name what chose the page.
    const isDerived = ['locals', 'req', 'res', 'context'].includes(kind) && name !== `locals:${ALL}`;
    isPrivate ||= name === ADDRESS || name === `header:${ALL}` || (isDerived && !isEmpty);
  }
  const names = reads.selecting();
  // Not a spread with further properties, for which V8 would make a new hidden class each time.
  return Object.assign({}, policy, stored, {
    vary: names.length === 0 ? policy.vary : [...policy.vary, ...names].sort(),
    addedVary: told.size === 0 ? policy.addedVary : mergeVary(policy.addedVary, [...told].join()),
    isPrivate,
  });
}

/** One run of a handler, and what follows from its reads. Construct it just before the handler runs. */
export class WatchedRender extends Watcher {
  #mayBeShared = true;

  /** Reuses the stored page's inputs after a 304, because the handler has not run far enough to read them again. */
  inherit({ policy }: Page): void {
    for (const name of policy.vary.filter(isInputName)) this.reads.names.add(name);
    this.#mayBeShared = policy.sharedByInputs === true;
  }

  /** Refuses a render that has read an object which no earlier request had. `isSoleCause` if it is otherwise fit. */
  checkUnique(isSoleCause: boolean): Refusal | undefined {
    const { inputs, hasOpenedLogger } = this.reads;
    const unique = this.reads
      .counted()
      .filter((name) => inputs.isUnique(name) || (hasOpenedLogger && inputs.valueOf(name).includes(LOGGER)));
    if (unique.length === 0) return undefined;
    if (isSoleCause) for (const name of unique) noteRefusal(inputs.settings.caller, name, 'unique');
    return { reason: 'unique-input', causes: unique.map(publicName) };
  }

  /** Whether an anonymous request would be likely to get the same page, and to store it. */
  get isImpersonal(): boolean {
    return !this.#fault() && !this.checkUnique(false) && this.personal().length === 0;
  }

  /** The inputs that keep an identified visitor from an anonymous visitor's page. */
  causesOfBypass(route: string): string[] {
    const { inputs } = this.reads;
    const personal = this.personal();
    if (personal.length > 0) return personal;
    const unmatched = churnOf(inputs.settings).unmatched(route, this.reads.selecting(), inputs);
    return [...unmatched.map(publicName), ...inputs.oddProperties];
  }

  /**
   * Gives the policy to store the page with, once all reads are known and `checkUnique` has passed them. `variant` is that of the look-up, and is
   * absent if the page will not be saved.
   */
  conclude(policy: CachePolicy, visitor: Visitor, route: string, variant?: string): CachePolicy | Refusal {
    const { reads, properties } = this;
    const { inputs, change } = reads;
    const { req, settings } = inputs;
    const refusal = this.#fault();
    if (refusal?.reason === 'session-changed' && change?.startsWith('req:') && change !== 'req:session')
      noteRefusal(settings.caller, change, 'changed');
    if (refusal) return refusal;

    const names = reads.selecting();
    const churning = variant !== undefined && churnOf(settings).check(route, names, inputs, variant !== '');
    if (churning) {
      // What a visitor sends is no reason for a warning.
      if (!/^(header|cookie|session):/.test(churning)) noteRefusal(settings.caller, churning, 'unique');
      return { reason: 'unique-input', causes: [publicName(churning)] };
    }
    noteStored(names);
    const isAnonymous = !hasUnkeyedIdentity(visitor) && visitor.id === undefined && !hasPrincipal(req);
    return withInputs(policy, reads, { properties, sharedByInputs: this.#mayBeShared && isAnonymous });
  }

  #fault(): Refusal | undefined {
    const { change, names, isIncomplete } = this.reads;
    if (change) return { reason: 'session-changed', causes: [change] };
    if (names.size > MAX_INPUTS) return { reason: 'too-many-inputs', causes: [] };
    return isIncomplete ? { reason: 'incomplete', causes: [`req:${ALL}`] } : undefined;
  }

  /** The inputs whose values no anonymous visitor could have had. */
  personal(): string[] {
    const { inputs } = this.reads;
    const { cookies, credentialHeaders } = inputs.settings;
    const isPersonal = (name: string): boolean => {
      const key = name.slice(name.indexOf(':') + 1);
      if (name.startsWith('cookie:')) return cookies.roleOf(key) === 'identifying';
      if (name.startsWith('header:')) return key === 'cookie' || credentialHeaders.includes(key);
      return name.startsWith('session:') || /^req:(user|auth|sessionID|rawHeaders)$/.test(name);
    };
    return this.reads.counted().filter((name) => isPersonal(name) && !inputs.isEmpty(name));
  }
}
