// Delays a response's bytes, while the app sees them as sent.
import type { ServerResponse } from 'node:http';
import { hasBody } from '../http/fields';
import { HeldOutput } from './held-output';
import { chunkIn, patch, type MethodName } from './hooks';
import { hasBadChunk } from './interceptor';

/** Returns a promise if the output has to wait for it. */
type Gate = (last: boolean) => Promise<void> | undefined;

/** Commits the headers, as the delayed call would have done, so that the app sees them as sent. */
function fixHead(res: ServerResponse, args: unknown[], last: boolean): void {
  if (res.headersSent) return;
  const framed = ['content-length', 'transfer-encoding', 'trailer'].some((name) => res.hasHeader(name));
  if (last && !framed && hasBody(res.statusCode)) {
    const [chunk = '', encoding] = chunkIn(args);
    res.setHeader('Content-Length', Buffer.byteLength(chunk, encoding));
  }
  res.writeHead(res.statusCode);
}

class GatedOutput extends HeldOutput {
  readonly #gate: Gate;
  #state: 'new' | 'started' | 'ended' = 'new';

  constructor(res: ServerResponse, gate: Gate) {
    super(res);
    this.#gate = gate;
    patch(res, 'flushHeaders', (args) => this.#onCall('flushHeaders', args));
  }

  protected onChunk(name: 'write' | 'end', args: unknown[]): unknown {
    if (hasBadChunk(args, name === 'end')) return this.pass(name, args);
    // Throws at an unknown encoding, as Node would, while the app can still catch the error.
    // A stream that forwards bytes gives their encoding as `buffer`.
    const [chunk, encoding] = chunkIn(args);
    if (typeof chunk === 'string' || (chunk && args[1] !== 'buffer')) Buffer.from('', encoding);
    return this.#onCall(name, args);
  }

  protected onFailure(error: unknown): void {
    this.res.destroy(error as Error);
  }

  #onCall(name: MethodName, args: unknown[]): unknown {
    const isFirst = this.#state === 'new';
    const ends = name === 'end' && this.#state !== 'ended';
    const opening = isFirst || ends ? this.#gate(ends) : undefined;
    if (this.#state !== 'ended') this.#state = ends ? 'ended' : 'started';
    if (!opening && (!this.queue || this.isPassing)) return this.pass(name, args);
    fixHead(this.res, args, name === 'end');
    this.keepOpen();
    // Fake `finished` only if nothing was written before. Node reads it too, and would refuse the delayed chunks.
    if (ends) this.lookEnded(isFirst ? { finished: true } : undefined);
    this.enqueue(Infinity, () => Promise.resolve(opening).then(() => void this.send(name, args)));
    return name === 'end' ? this.res : false;
  }
}

/** Asks `gate` before the first bytes and before the last, and holds the output until its promise resolves. */
export const gateOutput = (res: ServerResponse, gate: Gate): void => void new GatedOutput(res, gate);
