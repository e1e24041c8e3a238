// Lets all responses that are sending one large page from a remote store use one copy of its bytes.
import { LRUCache } from 'lru-cache';
import { ownCopy } from '../../common/bytes';

/** A smaller body fits in the socket's buffer at once, so a slow client does not keep it in memory. */
export const MIN_SHARED_SIZE = 64 * 1024;

interface Shared {
  /** Weak, so that it lasts only while a response has a view of it. */
  memory: WeakRef<ArrayBufferLike>;
  offset: number;
  length: number;
}

const byPage = new LRUCache<string, Shared>({ max: 4096 });

/** The same bytes as `payload`. If they are large, they keep little other memory alive. */
export function sharedPayload(pageId: string, payload: Buffer): Buffer {
  if (payload.length < MIN_SHARED_SIZE) return payload;
  const known = byPage.get(pageId);
  const memory = known?.memory.deref();
  const earlier = known && memory && Buffer.from(memory, known.offset, known.length);
  if (earlier?.equals(payload)) return earlier;
  // A client may give a view of a buffer that holds a whole batch of replies.
  const own = payload.buffer.byteLength > payload.length * 1.1 ? ownCopy([payload]) : payload;
  byPage.set(pageId, { memory: new WeakRef(own.buffer), offset: own.byteOffset, length: own.length });
  return own;
}
