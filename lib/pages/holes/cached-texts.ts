// What fragments and the low-level cache ask of a response's holes: to keep markers, and to keep no visitor's local.
import type { MarkerSource, TextParts } from '../../cache/values/packing';
import type { HoleFunctions } from './hole-functions';
import { hasTextIn, joinParts, type Markers } from './markers';

/** What belongs to this visitor, and should reach a page only through a hole. */
export interface Secrets {
  /** The nonces, and the tokens in locals that have a hole. */
  tokens: string[];
  /** The values of such locals where reads go unseen: ahead of the look-up, and if they are set behind it. */
  unwatched: string[];
  /** The names of those whose real value the handler has read. */
  given: ReadonlySet<string>;
}

type Source = HoleFunctions & Pick<Markers, 'markerFor'> & { secrets(isClosed?: boolean): Secrets };

/** A text's longest run of characters that escaping cannot change. */
const coreOf = (text: string): string => text.split(/[^\w-]/).reduce((a, b) => (b.length > a.length ? b : a));

/** A timer that a handler starts keeps this alive, so it must let go of the request when that is over. */
export class CachedTexts implements MarkerSource {
  readonly markers: Markers;
  /** Once the response has closed, they are held weakly, and only if the handler may be running on. */
  #holes: { deref(): Source | undefined } | undefined;
  #secretsAtClose!: Secrets;

  constructor(holes: Source) {
    this.markers = holes.markers;
    this.#holes = { deref: () => holes };
  }

  close(holes: Source): void {
    this.#secretsAtClose = holes.secrets(true);
    this.#holes = holes.res.writableEnded ? undefined : new WeakRef(holes);
  }

  isPersonal(bytes: Buffer, isText: boolean): boolean {
    const { tokens, unwatched, given } = this.#holes?.deref()?.secrets() ?? this.#secretsAtClose;
    if (given.size > 0 || (isText && unwatched.some((value) => hasTextIn(bytes, coreOf(value))))) return true;
    return tokens.map(coreOf).some((core) => core.length >= 6 && hasTextIn(bytes, core));
  }

  join(parts: TextParts): string {
    return joinParts(parts, (call) => (this.#holes?.deref() ?? this.markers).markerFor(call));
  }
}
