// Helpers for bytes: joining, comparing and hashing them, and drawing random ones for an id.
import { createHash, randomUUID } from 'node:crypto';

/**
 * Joins chunks in memory of their own. Small Buffers are slices of a shared pool, and one that is kept
 * would hold on to all of it.
 */
export function ownCopy(chunks: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(chunks.reduce((size, chunk) => size + chunk.length, 0));
  let offset = 0;
  for (const chunk of chunks) {
    copy.set(chunk, offset);
    offset += chunk.length;
  }
  return copy;
}

/** Whether two stored values are the same, where `undefined` is an absent one. */
export function sameBytes(a: Buffer | undefined, b: Buffer | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}

/** SHA-256 in 43 characters that every store takes in a key. */
export function digest(data: string | Uint8Array): string {
  // As UTF-8, all unpaired surrogates would become the same character.
  const bytes = typeof data === 'string' ? Buffer.from(data, 'utf16le') : data;
  return createHash('sha256').update(bytes).digest('base64url');
}

/** FNV-1a cut to 30 bits. Use it only where a collision costs no more than an extra render. */
export function quickHash(text: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return (hash ^ (hash >>> 30)) & 0x3fffffff;
}

/** An id that no other call, in any process, returns. */
export const uniqueId = (): string => randomUUID();
