// What makes output that waits for holes look sent to the app: a held head, a queue, and the callbacks of writes.
import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { MaybePromise } from '../../common/async';
import { drainer, override } from '../../internals/held-output';
import { isClosed, onClose } from '../../internals/hooks';
import { shortLived } from '../../internals/short-lived';
import type { Observation } from '../model/observation';

const SETTERS = ['setHeader', 'appendHeader', 'removeHeader'] as const;

/** Makes the headers look sent, so that a second answer fails as it would without the cache. Holes can change them. */
export class HeldHead {
  /** The status message with its holes filled, if it has any. */
  filledMessage: string | undefined;
  readonly #res: ServerResponse;
  readonly #observation: Observation;
  #hold: { restore: () => void; statusCode: number; statusMessage: string } | undefined;

  constructor(res: ServerResponse, observation: Observation) {
    this.#res = res;
    this.#observation = observation;
  }

  get isHeld(): boolean {
    return this.#hold !== undefined;
  }

  hold(hasEnded: boolean): void {
    this.release();
    const res = this.#res;
    const properties: Record<string, unknown> = hasEnded
      ? { headersSent: true, writableEnded: true }
      : { headersSent: true };
    for (const name of SETTERS) {
      const setter = (res as unknown as Record<string, (...args: unknown[]) => unknown>)[name];
      properties[name] = shortLived((...args: unknown[]) => {
        if (this.#observation.isPaused) return setter?.apply(res, args);
        throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
          code: 'ERR_HTTP_HEADERS_SENT',
        });
      });
    }
    const { statusCode, statusMessage } = res;
    this.#hold = { restore: override(res, properties), statusCode, statusMessage };
  }

  release(): void {
    const [res, hold] = [this.#res, this.#hold];
    this.#hold = undefined;
    hold?.restore();
    if (hold && !res.headersSent) {
      res.statusCode = hold.statusCode;
      if (res.statusMessage !== hold.statusMessage) res.statusMessage = hold.statusMessage;
    }
    if (this.filledMessage !== undefined) res.statusMessage = this.filledMessage;
  }
}

// Above this many waiting bytes, the app is asked to pause.
const HIGH_WATER = 64 * 1024;

/** Sends a response's output in order while some of it waits for holes. What need not wait leaves at once. */
export class OutputQueue {
  /** The result of the last `res.write`: `false` means backpressure. */
  isFlowing = true;
  readonly #drain: () => void;
  readonly #onError: (error: unknown) => void;
  #tail: Promise<void> | undefined;
  #bytes = 0;
  #owesDrain = false;
  #hasFailed = false;

  constructor(res: ServerResponse, onError: (error: unknown) => void) {
    this.#drain = drainer(res);
    this.#onError = onError;
  }

  get isWaiting(): boolean {
    return this.#tail !== undefined;
  }

  /** Calls `listener` when all that has been added so far is done, or has failed. */
  finally(listener: () => void): void {
    void this.#tail?.then(listener);
  }

  /** Returns whether the app may go on writing. After a task has failed, no other runs. */
  add(size: number, task: () => MaybePromise<void>): boolean {
    const run = (): MaybePromise<void> => {
      try {
        return this.#hasFailed ? undefined : task();
      } catch (error) {
        // The app's output has been taken for sent, so its error handler could not answer any more.
        return Promise.reject(error as Error);
      }
    };
    const pending = this.#tail ? this.#tail.then(run) : run();
    if (!pending) return this.isFlowing;
    this.#bytes += size;
    const tail: Promise<void> = pending
      .catch((error: unknown) => {
        this.#hasFailed = true;
        this.#onError(error);
      })
      .then(() => {
        this.#bytes -= size;
        if (this.#tail !== tail) return;
        this.#tail = undefined;
        // If the response itself is full, its own `drain` will come.
        const drains = this.#owesDrain && this.isFlowing;
        this.#owesDrain = false;
        if (drains) this.#drain();
      });
    this.#tail = tail;
    this.#owesDrain ||= !this.isFlowing || this.#bytes > HIGH_WATER;
    return !this.#owesDrain;
  }
}

type Callback = (error?: Error) => void;

const closedError = (): Error =>
  Object.assign(new Error('The response closed before the write was sent'), { code: 'ERR_STREAM_DESTROYED' });

/**
 * Calls the callbacks of `write` and `end` when the response can take more, because an app may pace itself by
 * them. They cannot be passed on with the filled chunks, because `compression` drops them.
 */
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
