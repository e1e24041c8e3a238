// Calls the callbacks of `write` and `end` when the response can take more, because an app may pace itself by
// them. They cannot be passed on with the filled chunks, because `compression` drops them.
import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { isClosed, onClose } from '../../internals/hooks';

type Callback = (error?: Error) => void;

const closedError = (): Error =>
  Object.assign(new Error('The response closed before the write was sent'), { code: 'ERR_STREAM_DESTROYED' });

export class WriteCallbacks {
  readonly #req: IncomingMessage;
  readonly #res: ServerResponse;
  /** The response's `on` before inner middleware replaces it, to hear the `drain` of what lies outside. */
  readonly #on: ServerResponse['on'];
  readonly #waiting: Callback[] = [];
  /** How many of the waiting callbacks have had their chunks passed on. */
  #passed = 0;
  #isListening = false;

  constructor(req: IncomingMessage, res: ServerResponse) {
    this.#req = req;
    this.#res = res;
    this.#on = res.on.bind(res);
  }

  /** Takes the callback, if any, of a call that is about to be queued. */
  add(args: unknown[]): void {
    const callback = args.at(-1);
    if (typeof callback !== 'function') return;
    // Keep the handler's context, or the tags that it uses from then on would be lost.
    this.#waiting.push(AsyncResource.bind(callback as Callback));
    if (isClosed(this.#req, this.#res)) return this.#abort();
    if (this.#isListening) return;
    this.#isListening = true;
    // One lasting listener, because `compression` cannot remove any.
    for (const event of ['drain', 'finish']) this.#on(event, () => this.release());
    onClose(this.#req, this.#res, () => this.#abort());
  }

  /** The chunk of this call is being passed on. Calls come here in the order in which they were added. */
  notePassed(args: unknown[]): void {
    if (typeof args.at(-1) === 'function') this.#passed++;
  }

  /** Calls back for the chunks that have been passed on. */
  release(): void {
    if (this.#passed === 0) return;
    for (const callback of this.#waiting.splice(0, this.#passed)) process.nextTick(callback);
    this.#passed = 0;
  }

  #abort(): void {
    for (const callback of this.#waiting.splice(0)) process.nextTick(callback, closedError());
  }
}
