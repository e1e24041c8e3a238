// Holes in a render: the handler gets markers for its locals, and the stored page has them taken out.
import { ownCopy } from '../../common/bytes';
import type { Capture, OwnHead } from './capture';
import { refusalFor, type Draft, type Feature, type Refusal } from './feature';

const MAX_PLACES = 2000;
const MAX_ARGUMENT_BYTES = 256 * 1024;

/** Every render has this feature, because an inner layer may bring holes that this one does not know of. */
export class WithHoles implements Feature {
  /** Absent if there were no holes at the start, in which case the output is captured after they are filled. */
  readonly #restoreLocals: (() => void) | undefined;

  constructor(private readonly capture: Capture) {
    this.#restoreLocals = capture.request.requestState.holes?.replaceLocals();
  }

  stop(): void {
    this.#restoreLocals?.();
  }

  check(isFit: boolean): Refusal | undefined {
    const { holes } = this.capture.request.requestState;
    if (holes?.filler?.hasFailed) return refusalFor('hole-failed');
    // Either way, the page may hold one visitor's text in the place of a marker.
    const isUnseen = this.#restoreLocals ? this.capture.wasInterrupted : holes?.markers.isEmpty === false;
    return isFit && isUnseen ? refusalFor('incomplete') : undefined;
  }

  amend(draft: Draft): Draft | Refusal {
    const { settings, requestState } = this.capture.request;
    const { holes } = requestState;
    if (!holes) return draft;
    const { autoVary, maxBodySize, compress } = settings;
    // A local that has a hole differs by visitor, so a handler that has read its real value must have it as an input.
    const given = [...holes.given].map((local) => `locals:${local}`);
    const unkeyed = given.filter((name) => !autoVary || autoVary.isIgnored?.(name));
    if (unkeyed.length > 0) return refusalFor('token-in-body', unkeyed);
    const { message, fields } = this.capture.own as OwnHead;
    if (holes.markers.isIn([message, ...Object.values(fields)].join())) return refusalFor('hole-in-header');
    const template = holes.templateOf(fields, draft.body, maxBodySize);
    if (template === 'undecodable') return refusalFor('too-large');
    if (!template) return draft;
    const { calls, places } = template.holes;
    const argumentBytes = calls.reduce((size, [, args]) => size + args.length, 0);
    if (places.length > MAX_PLACES || argumentBytes > MAX_ARGUMENT_BYTES) return refusalFor('too-many-holes');
    // The page is stored plain, even if middleware behind the look-up compressed it.
    const vary = draft.policy.vary.filter((name) => name !== 'accept-encoding');
    const wasEncoded = vary.length < draft.policy.vary.length;
    const policy = wasEncoded ? { ...draft.policy, vary, compress: compress !== false } : draft.policy;
    return { ...draft, body: ownCopy([template.body]), holes: template.holes, policy };
  }
}
