// Watches the app's output at one point in a response's chain of middleware, and can replace it.
import type { ServerResponse } from 'node:http';
import { absorbHead, chunkIn, patch, patchable, type Chunk, type Method } from './hooks';
import { endWith } from './http2';
import { checkStatusLine, hasBadChunk, Interceptor, type Unobserved } from './interceptor';

/** Watches what the app sends. A chunk is seen before the head that it sets off. */
export interface TapListener {
  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void;
  /** Called when inner middleware has handled the head, and outer middleware has not yet. */
  head(): void;
  /** A chunk has been passed on. */
  sent(last: boolean): void;
}

export class ResponseTap extends Interceptor {
  /** `headOnly` drops the app's body; `muted` drops its head as well. */
  mode: 'open' | 'headOnly' | 'muted' = 'open';
  readonly #listener: TapListener;
  readonly #writeHead: Method;
  #head: 'pending' | 'held' | 'dry-run' | 'seen' = 'pending';
  #ended = false;

  /** `holdsHead` makes the app's `writeHead` wait for its first chunk, before which Node sends nothing either. */
  constructor(
    res: ServerResponse,
    listener: TapListener,
    unobserved?: Unobserved,
    { holdsHead = false } = {},
  ) {
    super(res, unobserved);
    this.#listener = listener;
    patch(res, 'writeHead', (args) => this.#onWriteHead(args, holdsHead));
    this.#writeHead = patchable(res).writeHead;
    if (!holdsHead) return;
    patch(res, 'flushHeaders', () => {
      this.#openHead();
      if (this.mode !== 'muted') this.pass('flushHeaders');
    });
  }

  /** Ends the response in the app's place. The app and inner middleware are muted from here on. */
  end(body?: Buffer): void {
    this.mode = 'muted';
    patchable(this.res).writeHead = this.#writeHead;
    endWith(this.res, body, (name, args) => this.pass(name, args));
  }

  #onWriteHead(args: unknown[], holdsHead = false): unknown {
    const { res } = this;
    if (this.#head === 'seen' || res.headersSent)
      return this.mode === 'muted' && res.headersSent ? res : this.pass('writeHead', args);
    absorbHead(res, args);
    checkStatusLine(res);
    const isDryRun = this.#head === 'dry-run';
    this.#head = holdsHead && !isDryRun ? 'held' : 'seen';
    if (this.#head === 'held') return res;
    this.unobserved(() => this.#listener.head());
    return isDryRun || this.mode === 'muted' ? res : this.pass('writeHead', [res.statusCode]);
  }

  /**
   * Lets inner middleware finish the head without sending it. Outer middleware may change the headers
   * along with the body before it sends them, and Node adds Content-Length only to a head that waited.
   */
  #openHead(): void {
    if (this.#head === 'seen') return;
    const innerAreDone = this.#head === 'held';
    this.#head = 'dry-run';
    if (innerAreDone) this.#onWriteHead([this.res.statusCode]);
    else this.res.writeHead(this.res.statusCode);
    // Inner middleware may be holding the head back.
    if (this.#head === 'dry-run') this.#head = 'pending';
    else patchable(this.res).writeHead = this.#writeHead;
  }

  protected onChunk(name: 'write' | 'end', args: unknown[]): unknown {
    const { res } = this;
    const last = name === 'end';
    if (this.isPassing) return this.pass(name, args);
    if (this.mode !== 'muted') {
      if (this.#ended || hasBadChunk(args, last)) return this.pass(name, args);
      if (this.#head !== 'seen' && !res.headersSent) checkStatusLine(res);
      this.unobserved(() => this.#listener.data(...chunkIn(args), last));
      this.#openHead();
      this.#ended = last;
    }
    const { mode } = this;
    const result = mode === 'open' ? this.pass(name, args) : last ? res : true;
    if (mode === 'headOnly' && !res.headersSent) this.pass('writeHead', [res.statusCode]);
    if (mode === 'headOnly' && last) this.pass('end');
    if (mode !== 'muted') this.unobserved(() => this.#listener.sent(last));
    const callback = args.at(-1);
    if (mode !== 'open' && typeof callback === 'function') process.nextTick(callback);
    return result;
  }
}
