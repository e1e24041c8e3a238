// `autoVary` in a look-up and a render: what the handler reads of the request chooses the page.
import type { ServerResponse } from 'node:http';
import { shortLived } from '../../internals/short-lived';
import {
  Inputs,
  mayHave,
  runWatched,
  sameInputsAs,
  WatchedRender,
  withInputs,
  type Reads,
} from '../auto-vary/auto-vary';
import { noteShareable } from '../auto-vary/fill';
import type { CachePolicy, Page } from '../model/page';
import { localsOf, type AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { Visitor } from '../model/visitor';
import type { Capture } from '../render/capture';
import { dataRefusal } from '../render/database';
import { refusalFor, type Draft, type Feature, type Refusal, type Refused } from '../render/feature';
import type { PageRequest, RenderJob, Selection } from '../render/job';
import { isDiscarded } from '../response/do-not-store';
import { onlyIfZero } from '../response/lifetime-headers';
import type { RequestState } from '../response/request-state';
import { routePattern } from '../response/route-pattern';

export type { Inputs, Reads };

class SelectingInputs extends Inputs implements Selection {
  mayHave(page: Page, visitor: Visitor): boolean {
    return mayHave(page, visitor, this);
  }

  matcher(names: readonly string[]): (other: Selection) => boolean {
    const isSame = sameInputsAs(this, names);
    return (other) => isSame(other as SelectingInputs);
  }
}

export const inputsOf = (
  req: AppRequest,
  res: ServerResponse,
  settings: PageSettings,
  { observation, holes }: RequestState,
): Inputs & Selection => new SelectingInputs(req, res, settings, observation, holes);

/** Only watches the handler, which is all that `verify` needs. */
export class WatchingInputs implements Feature {
  protected readonly job: RenderJob;
  protected watched!: WatchedRender;
  readonly #inputs: Inputs;

  constructor(job: RenderJob, inputs: Inputs) {
    this.job = job;
    this.#inputs = inputs;
  }

  get reads(): Reads {
    return this.watched.reads;
  }

  start({ before }: Capture): void {
    const watched = (this.watched = new WatchedRender(this.#inputs, before));
    const { holes } = this.job.requestState;
    if (holes) holes.onRun = shortLived(() => watched.excuseSession());
  }

  around(handler: () => unknown): unknown {
    return runWatched(this.#inputs, handler);
  }

  stop(hasEnded: boolean): void {
    this.watched.stop();
    if (!hasEnded) this.reads.isIncomplete = true;
  }
}

function holdsUser({ req, res, requestState }: PageRequest, input: string): boolean {
  if (!input.startsWith('locals:')) return input === 'req:user' || input === 'req:auth';
  const locals = requestState.observation.pause(() => localsOf(res)) ?? {};
  const local = Object.getOwnPropertyDescriptor(locals, input.slice('locals:'.length));
  return local?.value !== undefined && local.value === req.user;
}

export class VaryingOnInputs extends WatchingInputs {
  #capture!: Capture;
  #hasEnded: boolean | undefined;
  #onEnd: (() => void) | undefined;

  override start(capture: Capture): void {
    super.start((this.#capture = capture));
  }

  override stop(hasEnded: boolean): void {
    super.stop((this.#hasEnded = hasEnded));
    if (hasEnded) this.#onEnd?.();
  }

  check(isFit: boolean): Refusal | undefined {
    if (this.#capture.validated) this.watched.inherit(this.#capture.validated);
    const wasInterrupted = isFit && this.#hasEnded === false;
    return this.watched.checkUnique(isFit) ?? (wasInterrupted ? refusalFor('incomplete') : undefined);
  }

  announce(policy: CachePolicy, isWhole: boolean): CachePolicy {
    if (isWhole) return policy;
    const told = withInputs(policy, this.reads);
    // The rest of a stream may read more inputs, so Vary would be incomplete. Make the response private.
    return this.#capture.isFile ? told : { ...told, isPrivate: true, browser: onlyIfZero(told.browser) };
  }

  amend({ policy, body, holes }: Draft): Draft | Refusal {
    const { req, visitor, saveAs } = this.job;
    const variant = req.method === 'GET' ? saveAs?.variant : undefined;
    const result = this.watched.conclude(policy, visitor, routePattern(req), variant);
    return 'reason' in result ? result : { policy: result, body, holes };
  }

  explain(refused: Refused): readonly string[] | undefined {
    const { reason, causes, isFitForGuests } = refused;
    const { change, inputs } = this.reads;
    if (change) refused.add('session-changed', [change]);
    const unique = this.watched.checkUnique(false)?.causes ?? [];
    for (const name of unique) refused.add(holdsUser(this.job, name) ? 'user-object' : 'helper', [name]);
    // A token shows as an obstacle only once pages are stored, which an object like that prevents.
    for (const name of unique.length > 0 ? this.reads.counted() : []) {
      const mayBeToken = /^locals:.*[cx]srf/i.test(name) && !unique.includes(name);
      if (mayBeToken && !inputs.isEmpty(name) && inputs.valueOf(name) !== 'hole')
        refused.add('personal-input', [name]);
    }
    if (isFitForGuests) {
      const personal = this.watched.causesOfBypass(routePattern(this.job.req));
      const agent = this.reads.counted().filter((name) => name === 'header:user-agent');
      for (const name of [...personal, ...agent].filter((each) => !unique.includes(each)))
        refused.add(name === 'header:user-agent' ? 'user-agent' : 'personal-input', [name]);
      if (unique.length > 0) return causes;
      this.#offerToGuests(isFitForGuests);
      return personal.length > 0 ? personal : causes;
    }
    if (reason !== 'unique-input') return undefined;
    if (unique.length === 0)
      refused.add(causes.includes('header:user-agent') ? 'user-agent' : reason, causes);
    return causes;
  }

  /** An identified visitor's render is never shared, but it can show that an anonymous render is worth making. */
  #offerToGuests(isFit: () => boolean): void {
    const { req, res, saveAs } = this.job;
    if (!saveAs || req.method !== 'GET' || this.#capture.failure || !isFit()) return;
    const route = routePattern(req);
    this.#onEnd = shortLived(() => {
      if (this.watched.isImpersonal && !isDiscarded(res) && !dataRefusal(this.job))
        noteShareable(this.job, this.reads, route);
    });
    if (this.#hasEnded) this.#onEnd();
  }
}
