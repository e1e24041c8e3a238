// Holds a response's bytes back in such a way that the app takes them for sent.
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { noop, setImmediate, type MaybePromise } from '../common/async';
import { getOrInsert, processWide } from '../common/state';
import { hasBody } from '../http/fields';
import { chunkIn, patch, type MethodName } from './hooks';
import { streamOf } from './http2';
import { hasBadChunk, Interceptor } from './interceptor';
import { shortLived } from './v8';

/** Emitted on a held response that is about to be replaced by an error, while it still has the handler's head. */
export const FILL_FAILED = processWide('fill failed', () => Symbol('fill failed'));

/** By an object's property: what it was, and then the overrides that are in force. The last counts. */
type Layers = Map<string, (PropertyDescriptor | undefined)[]>;

const overridden = processWide('override layers', () => new WeakMap<object, Layers>());

function overrideOne(target: object, name: string, value: unknown): () => void {
  const properties = getOrInsert(overridden, target, () => new Map());
  const layers = getOrInsert(properties, name, () => [Object.getOwnPropertyDescriptor(target, name)]);
  const layer = { value, configurable: true, writable: true };
  layers.push(layer);
  Object.defineProperty(target, name, layer);
  return () => {
    if (!layers.includes(layer)) return;
    layers.splice(layers.indexOf(layer), 1);
    if (layers.length === 1) properties.delete(name);
    const descriptor = layers.at(-1);
    if (descriptor) Object.defineProperty(target, name, descriptor);
    else Reflect.deleteProperty(target, name);
  };
}

/** Gives an object these properties, until the returned function is called. Overrides may end in any order. */
export function override(target: object, values: Record<string, unknown>): () => void {
  const undos = Object.entries(values).map(([name, value]) => overrideOne(target, name, value));
  return () => undos.forEach((undo) => undo());
}

/** Express destroys the socket when a handler fails after its answer, which by then would have left. */
function delayClosing(res: ServerResponse): () => void {
  const { socket } = res;
  if (!socket) return noop;
  const calls: (() => unknown)[] = [];
  const delayed =
    (name: 'destroy' | 'end') =>
    (...args: unknown[]): Socket => {
      calls.push(() => (socket[name] as (...given: unknown[]) => unknown)(...args));
      return socket;
    };
  const restore = override(socket, { destroy: delayed('destroy'), end: delayed('end') });
  // On HTTP/2 these are the stream's methods. Node must close one that was reset, or a write to it would throw.
  streamOf(res)?.once('aborted', restore);
  return () => {
    restore();
    // Outer middleware, such as compression, may need a moment to pass the bytes on.
    if (calls.length > 0) setImmediate(() => calls.forEach((call) => call()));
  };
}

/** `once` registers a wrapper, which names the app's own function. */
type Listener = (() => void) & { listener?: unknown };

/** Gives a way to emit `drain` that also reaches the listeners which `compression` moves to its own stream. */
export function drainer(res: ServerResponse): () => void {
  const listeners = new Set<Listener>();
  const on = res.on.bind(res);
  res.on = shortLived((event: string, listener: () => void) => {
    if (event === 'drain') listeners.add(listener);
    return on(event, listener);
  }) as typeof res.on;
  // The `removeListener` event would not do, because it is not emitted for a listener that was moved.
  const off = res.removeListener.bind(res);
  res.off = res.removeListener = shortLived((event: string, listener: () => void) => {
    if (event === 'drain')
      for (const known of listeners)
        if (known === listener || known.listener === listener) listeners.delete(known);
    return off(event, listener);
  }) as typeof res.off;
  return () => {
    const ordinary = res.rawListeners('drain');
    const moved = [...listeners].filter((listener) => !ordinary.includes(listener));
    res.emit('drain');
    for (const listener of moved) listener.call(res);
  };
}

// Above this many waiting bytes, the app is asked to pause.
const HIGH_WATER = 64 * 1024;

/** Sends a response's output in order while some of it has to wait. What need not wait leaves at once. */
export abstract class HeldOutput extends Interceptor {
  hasFailed = false;
  /** Whether the response took the last chunk, and can take more. */
  protected isFlowing = true;
  /** Settles when all that is waiting has been done. Absent if nothing is. */
  protected queue: Promise<void> | undefined;
  readonly #drain = drainer(this.res);
  /** The bytes that have been queued since the queue was last empty. */
  #bytes = 0;
  #allowClosing: (() => void) | undefined;
  #stopLookingEnded: (() => void) | undefined;

  /** A task has failed, and no other will run. The app has taken its output for sent, so it cannot be told. */
  protected abstract onFailure(error: unknown): void;

  /** Runs `task` after the earlier ones, and returns whether the app may go on writing. */
  protected enqueue(size: number, task: () => MaybePromise<void>): boolean {
    const run = (): MaybePromise<void> => {
      try {
        return this.hasFailed ? undefined : task();
      } catch (error) {
        return Promise.reject(error as Error);
      }
    };
    const pending = this.queue ? this.queue.then(run) : run();
    if (!pending) return this.isFlowing;
    const queue: Promise<void> = pending
      .catch((error: unknown) => {
        this.hasFailed = true;
        this.onFailure(error);
      })
      .then(() => (this.queue === queue ? this.#onEmpty() : undefined));
    this.queue = queue;
    this.#bytes += this.isFlowing ? size : Infinity;
    return this.#bytes <= HIGH_WATER;
  }

  /** Keeps the socket open until the queue is empty. */
  protected keepOpen(): void {
    this.#allowClosing ??= delayClosing(this.res);
  }

  /** Makes the response look ended while its end waits, or an error handler would answer a second time. */
  protected lookEnded(more?: { finished: true }): void {
    this.#stopLookingEnded = override(this.res, { writableEnded: true, ...more });
  }

  /** Passes on a call whose turn has come. */
  protected send(name: MethodName, args?: unknown[]): unknown {
    // Outer middleware may drop what is written to a response that looks ended.
    const endWaits = this.#stopLookingEnded !== undefined && name !== 'end';
    this.#stopLookingEnded?.();
    this.#stopLookingEnded = undefined;
    const result = this.pass(name, args);
    if (endWaits) this.lookEnded();
    if (name === 'write' || name === 'end') this.isFlowing = name === 'write' && result !== false;
    return result;
  }

  #onEmpty(): void {
    // A writer that was told to wait has to be told to go on. If the response is full, its own `drain` will come.
    const drains = this.#bytes > HIGH_WATER && this.isFlowing;
    this.#stopLookingEnded?.();
    this.#allowClosing?.();
    this.queue = this.#allowClosing = this.#stopLookingEnded = undefined;
    this.#bytes = 0;
    if (drains) this.#drain();
  }
}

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
