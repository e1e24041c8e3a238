// Lets a cached text hold holes. A hole's marker belongs to one render, so it is stored as the hole's name,
// and each request that reads the text gets markers of its own.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/process-wide';

/** A text split into fixed strings and holes. A hole is its name and its arguments. */
export type TextParts = (string | readonly [name: string, args: string])[];

/** The holes of the response that is being rendered. */
export interface MarkerSource {
  /** Whether the bytes hold one of this render's markers. */
  hasMarkerIn(bytes: Buffer): boolean;
  /** Whether the bytes contain one of this visitor's tokens, which should have been printed through a hole. */
  hasTokenIn(bytes: Buffer): boolean;
  /** Whether the bytes may have been made from the real value of a local, and not from its hole's marker. */
  mayHaveLocalIn(bytes: Buffer, isText: boolean): boolean;
  split(text: string): TextParts;
  /** Throws if this response does not know one of the holes. */
  join(parts: TextParts): string;
}

export const markerSource = processWide('marker source', () => new AsyncLocalStorage<MarkerSource>());
