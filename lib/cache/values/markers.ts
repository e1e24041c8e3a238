// Lets a cached text hold holes. A hole's marker belongs to one render, so it is stored as the hole's name,
// and each request that reads the text gets markers of its own.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/process-wide';

/** Fixed text, and between it a hole's name with its arguments. */
export type TextParts = (string | readonly [name: string, args: string])[];

/** The holes of the response that is being rendered. */
export interface MarkerSource {
  /** Whether the bytes hold one of this render's markers. */
  hasMarkerIn(bytes: Buffer): boolean;
  /** Whether the bytes hold a token of this visitor's that a hole should have stood in for. */
  hasTokenIn(bytes: Buffer): boolean;
  split(text: string): TextParts;
  /** Throws if this response does not know one of the holes. */
  join(parts: TextParts): string;
}

export const markerSource = processWide('marker source', () => new AsyncLocalStorage<MarkerSource>());
