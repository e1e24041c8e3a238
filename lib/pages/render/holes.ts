// Holes in a render: the handler gets markers for its locals, and the stored page has them taken out.
import type { Capture, OwnHead } from './capture';
import { refusalFor, type Draft, type Feature, type Refusal } from './feature';

/** Every render has this feature, because an inner layer may bring holes that this one does not know of. */
export class WithHoles implements Feature {
  /** Absent if there were no holes at the start, in which case the output is captured after they are filled. */
  readonly #restoreLocals: (() => void) | undefined;
  #wasInterrupted = false;

  constructor(private readonly capture: Capture) {
    this.#restoreLocals = capture.request.requestState.holes?.replaceLocals();
  }

  stop(hasEnded: boolean): void {
    this.#restoreLocals?.();
    this.#wasInterrupted = !hasEnded;
  }

  check(isFit: boolean): Refusal | undefined {
    const { holes } = this.capture.request.requestState;
    if (holes?.hasFailed) return refusalFor('hole-failed');
    // Either way, the page may hold one visitor's text in the place of a marker.
    const isUnseen = this.#restoreLocals ? this.#wasInterrupted : holes?.markers.isEmpty === false;
    return isFit && isUnseen ? refusalFor('incomplete') : undefined;
  }

  amend(draft: Draft): Draft | Refusal {
    const { settings, requestState } = this.capture.request;
    const { holes } = requestState;
    if (!holes) return draft;
    const unkeyed = holes.unkeyedLocals(settings);
    if (unkeyed.length > 0) return refusalFor('token-in-body', unkeyed);
    const template = holes.takeOut(this.capture.own as OwnHead, draft, settings);
    return typeof template === 'string' ? refusalFor(template) : template;
  }
}
