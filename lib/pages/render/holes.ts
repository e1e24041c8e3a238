// Holes in a render: the handler gets markers for its locals, and the stored page has them taken out.
import type { Capture, OwnHead } from './capture';
import { refusalFor, type Draft, type Feature, type Refusal } from './feature';
import type { PageRequest } from './job';

/** Every render has this feature, because an inner layer may bring holes that this one does not know of. */
export class WithHoles implements Feature {
  readonly #request: PageRequest;
  #capture!: Capture;
  /** Absent if there were no holes at the start, in which case the output is captured after they are filled. */
  #restoreLocals: (() => void) | undefined;
  #wasInterrupted = false;

  constructor(request: PageRequest) {
    this.#request = request;
  }

  start(capture: Capture): void {
    this.#capture = capture;
    this.#restoreLocals = this.#request.requestState.holes?.replaceLocals();
  }

  stop(hasEnded: boolean): void {
    this.#restoreLocals?.();
    this.#wasInterrupted = !hasEnded;
  }

  check(isFit: boolean): Refusal | undefined {
    const { holes } = this.#request.requestState;
    if (holes?.hasFailed) return refusalFor('hole-failed');
    // Either way, the page may hold one visitor's text in the place of a marker.
    const isUnseen = this.#restoreLocals ? this.#wasInterrupted : holes?.markers !== undefined;
    return isFit && isUnseen ? refusalFor('incomplete') : undefined;
  }

  amend(draft: Draft): Draft | Refusal {
    const { settings, requestState } = this.#request;
    const { holes } = requestState;
    if (!holes) return draft;
    const unkeyed = holes.unkeyedLocals(settings);
    if (unkeyed.length > 0) return refusalFor('token-in-body', unkeyed);
    const template = holes.takeOut(this.#capture.head as OwnHead, draft, settings);
    return typeof template === 'string' ? refusalFor(template) : template;
  }
}
