// `autoVary` in a look-up and a render: what the handler reads of the request chooses the page. The rest of the
// engine uses this folder only through this file.
import { memoize } from '../../common/state';
import { titleCase, type Fields } from '../../http/fields';
import { mergeVary } from '../../http/vary';
import { isInputName, publicName, type CachePolicy, type Page } from '../model/page';
import { hasPrincipal, hasUnkeyedIdentity, type Visitor } from '../model/visitor';
import { dataRefusal } from '../render/database';
import { refusalFor, type Draft, type Refusal, type Refused } from '../render/feature';
import type { Selection } from '../render/page-request';
import type { Render } from '../render/render';
import { onlyIfZero } from '../response/headers';
import { routePattern } from '../response/route-pattern';
import { mayRead } from '../rules/access';
import { churnOf, noteRefusal, noteStored, unmatched } from './churn';
import { noteShareable } from './fill';
import { Inputs } from './inputs';
import { LOGGER } from './libraries';
import { ADDRESS, ALL, keyOf, kindOf, REWRITTEN_URL } from './names';
import { oddProperties } from './presence';
import { MAX_INPUTS } from './reads';
import { Watcher } from './watcher';

export { withHeaderInputs } from './inputs';
export { Inputs, Watcher };

export class InputSelection extends Inputs implements Selection {
  /** The properties that have kept this request from another's page. */
  oddProperties: readonly string[] = [];

  fieldsWith(headers: Fields): Fields {
    return new Proxy(headers, {
      get: (_, name: string) => (isInputName(name) ? this.valueOf(name) : headers[name]),
    });
  }

  mayHave(page: Page, visitor: Visitor): boolean {
    const { vary, properties, sharedByInputs } = page.policy;
    // Middleware may have sent this request, and not the page's, to another route by rewriting its URL.
    if (this.isRewritten && !vary.includes(REWRITTEN_URL) && !this.isIgnored(REWRITTEN_URL)) return false;
    this.oddProperties = properties ? oddProperties(this, properties) : [];
    return this.oddProperties.length === 0 && (sharedByInputs === true || mayRead(visitor, page));
  }

  matcher(vary: readonly string[]): (other: Selection) => boolean {
    const names = [REWRITTEN_URL, ...vary.filter(isInputName)];
    const values = names.map((name) => this.valueOf(name));
    return (selection) => {
      const other = selection as InputSelection;
      return names.every((name, at) => other.valueOf(name) === values[at] || other.isIgnored(name));
    };
  }
}

const AGENT = 'header:user-agent';

const spellingOf = memoize((input) => titleCase(keyOf(input)));

export class WithAutoVary extends Watcher {
  constructor(private readonly render: Render) {
    super(render, render.request.selection as InputSelection);
  }

  check(isFit: boolean): Refusal | undefined {
    // After a 304, the handler has not run far enough to read the stored page's inputs again.
    for (const name of this.render.validated?.policy.vary.filter(isInputName) ?? []) this.add(name);
    const unique = this.#unique();
    if (unique.length === 0)
      return isFit && this.render.wasInterrupted ? refusalFor('incomplete') : undefined;
    if (isFit) for (const name of unique) noteRefusal(this.inputs.settings.caller, name, 'unique');
    return refusalFor('unique-input', unique);
  }

  announce(policy: CachePolicy, isWhole: boolean): CachePolicy {
    if (isWhole) return policy;
    const told = this.#withInputs(policy);
    // The rest of a stream may read more inputs, so Vary would be incomplete. Make the response private.
    return this.render.isFile ? told : { ...told, isPrivate: true, browser: onlyIfZero(told.browser) };
  }

  amend({ policy, body, holes }: Draft): Draft | Refusal {
    const { request, miss, validated } = this.render;
    const { req, settings, visitor } = request;
    const { change } = this;
    if (change?.startsWith('req:') && change !== 'req:session')
      noteRefusal(settings.caller, change, 'changed');
    const fault = this.#fault();
    if (fault) return fault;

    const names = this.selecting();
    const churning =
      req.method === 'GET' && miss.lookup && churnOf(this.inputs, names, !!miss.lookup.variant);
    if (churning) {
      // What a visitor sends is no reason for a warning.
      if (!/^(header|cookie|session):/.test(churning)) noteRefusal(settings.caller, churning, 'unique');
      return refusalFor('unique-input', [publicName(churning)]);
    }
    noteStored(names);
    const isAnonymous = !hasUnkeyedIdentity(visitor) && visitor.id === undefined && !hasPrincipal(req);
    const sharedByInputs = isAnonymous && (!validated || validated.policy.sharedByInputs === true);
    return { policy: this.#withInputs(policy, { properties: this.properties, sharedByInputs }), body, holes };
  }

  explain({ reason, causes, isFitForGuests, add }: Refused): readonly string[] | undefined {
    const { inputs } = this;
    if (this.change) add('session-changed', [this.change]);
    const unique = this.#unique();
    for (const name of unique) add(this.#holdsUser(name) ? 'user-object' : 'helper', [name]);
    // A token shows as an obstacle only once pages are stored, which an object like that prevents.
    const tokens = (unique.length > 0 ? this.counted() : []).filter(
      (name) => /^locals:.*[cx]srf/i.test(name) && !inputs.isEmpty(name) && inputs.valueOf(name) !== 'hole',
    );
    const personal = isFitForGuests ? this.#causesOfBypass() : [];
    const agent = isFitForGuests ? this.counted().filter((name) => name === AGENT) : [];
    for (const name of [...tokens, ...personal, ...agent].filter((each) => !unique.includes(each)))
      add(name === AGENT ? 'user-agent' : 'personal-input', [name]);
    if (unique.length > 0) return isFitForGuests || reason === 'unique-input' ? causes : undefined;
    if (isFitForGuests) {
      this.#offerToGuests(isFitForGuests);
      return personal.length > 0 ? personal : causes;
    }
    if (reason !== 'unique-input') return undefined;
    add(causes.includes(AGENT) ? 'user-agent' : reason, causes);
    return causes;
  }

  /** Adds the inputs to a policy, and what other caches have to be told of them. */
  #withInputs(policy: CachePolicy, stored?: Partial<CachePolicy>): CachePolicy {
    const told = new Set<string>();
    let isPrivate = false;
    for (const name of this.counted()) {
      const kind = kindOf(name);
      if (kind === 'header' && name !== `header:${ALL}`) told.add(spellingOf(name));
      // Other caches have the whole query in their keys.
      else if (kind !== 'query') told.add('Cookie');
      // A local, a property or a context may have come from any header, so Vary cannot name what chose the page.
      const isDerived = ['locals', 'req', 'res', 'context'].includes(kind) && name !== `locals:${ALL}`;
      isPrivate ||= name === ADDRESS || name === `header:${ALL}` || (isDerived && !this.inputs.isEmpty(name));
    }
    const names = this.selecting();
    // Not a spread with further properties, for which V8 would make a new hidden class each time.
    return Object.assign({}, policy, stored, {
      vary: names.length === 0 ? policy.vary : [...policy.vary, ...names].sort(),
      addedVary: told.size === 0 ? policy.addedVary : mergeVary(policy.addedVary, [...told].join()),
      isPrivate,
    });
  }

  /** The inputs that hold an object which no earlier request had. */
  #unique(): string[] {
    const { inputs, hasOpenedLogger } = this;
    return this.counted()
      .filter((name) => inputs.unique.has(name) || (hasOpenedLogger && inputs.valueOf(name).includes(LOGGER)))
      .map(publicName);
  }

  #fault(): Refusal | undefined {
    const { change, names, isIncomplete } = this;
    if (change) return refusalFor('session-changed', [change]);
    if (names.size > MAX_INPUTS) return refusalFor('too-many-inputs');
    return isIncomplete ? refusalFor('incomplete', [`req:${ALL}`]) : undefined;
  }

  /** The inputs whose values no anonymous visitor could have had. */
  #personal(): string[] {
    return this.counted().filter((name) => this.inputs.isIdentifying(name) && !this.inputs.isEmpty(name));
  }

  /** The inputs that keep an identified visitor from an anonymous visitor's page. */
  #causesOfBypass(): string[] {
    const personal = this.#personal();
    if (personal.length > 0) return personal;
    const inputs = this.inputs as InputSelection;
    return [...unmatched(inputs, this.selecting()).map(publicName), ...inputs.oddProperties];
  }

  #holdsUser(name: string): boolean {
    const isCopy =
      name.startsWith('locals:') && this.inputs.valueOf(name) === this.inputs.valueOf('req:user');
    return isCopy || name === 'req:user' || name === 'req:auth';
  }

  /** An identified visitor's render is never shared, but it can show that an anonymous render is worth making. */
  #offerToGuests(isFit: () => boolean): void {
    const { request, miss, failure } = this.render;
    if (!miss.lookup || request.req.method !== 'GET' || failure || !isFit()) return;
    const route = routePattern(request.req);
    const offer = (): void => {
      const isImpersonal = !this.#fault() && this.#unique().length + this.#personal().length === 0;
      if (isImpersonal && !request.requestState.isDiscarded && !dataRefusal(request))
        noteShareable(request, this, route);
    };
    if (this.isActive) this.onStop.push(offer);
    else offer();
  }
}
