// How holes, `autoVary`, `verify` and the database take part in a render. ../features.ts lists them.
import type { Fields } from '../../http/fields';
import type { Obstacle, Reason, Refusal } from '../../observe/reasons';
import type { CachePolicy, Page } from '../model/page';

export type { Refusal };

/** A response that may be stored. */
export type Draft = Pick<Page, 'policy' | 'body' | 'holes' | 'observed'>;

/** A render that has been refused. */
export interface Refused extends Refusal {
  /** Set if the rules of HTTP refuse it for who is asking. It tells whether they would let a guest store it. */
  isFitForGuests: (() => boolean) | undefined;
  /** Lists one more thing that is in the way, and the names behind it. */
  add: (obstacle: Obstacle, names?: readonly string[]) => void;
}

/** A feature is made just before the handler runs. Its methods are in the order in which a render calls them. */
export interface Feature {
  /** Runs the handler, for a feature that needs an async context. */
  around?(handler: () => unknown): unknown;
  /** The handler has ended its response, or else the render has been interrupted. */
  stop?(hasEnded: boolean): void;
  /** Asked when the head is final, and when the body has ended. `isFit` if nothing else refuses the page so far. */
  check?(isFit: boolean): Refusal | undefined;
  /** The policy that browsers and other caches are told of. Without `isWhole`, the body has yet to end. */
  announce?(policy: CachePolicy, isWhole: boolean): CachePolicy;
  /** Changes what is to be stored, or refuses it. `final` holds the headers as they left. */
  amend?(draft: Draft, final: Fields): Draft | Refusal;
  /** Lists what is in the way of a refused page. Gives the names behind its reason, if it has accounted for that. */
  explain?(refused: Refused): readonly string[] | undefined;
  /** The whole response has been sent. A feature with this method gets even a body that may not be stored. */
  sent?(body: Buffer): void;
}

export const refusalFor = (reason: Reason, causes: readonly string[] = []): Refusal => ({ reason, causes });
