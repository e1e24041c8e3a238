// Helpers for joining and comparing Buffers.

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
