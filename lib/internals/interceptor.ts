// A point in a response's chain of middleware, at which the app's output is taken over and passed on.
import { validateHeaderValue, type ServerResponse } from 'node:http';
import { types } from 'node:util';
import { patchable, type Method, type MethodName } from './hooks';
import { isHttp2, silenceStatusMessage } from './http2';
import { shortLived } from './v8';

/** Runs work that is not the app's, so that the two can be told apart. */
export type Unobserved = (work: () => unknown) => unknown;

/**
 * Throws what Node's `writeHead` would for a bad status line. Call it before holding a head back, because by the
 * time Node sees that head, the app can no longer catch the error. HTTP/2 checks a status when it is set.
 */
export function checkStatusLine(res: ServerResponse): void {
  if (isHttp2(res)) return;
  const status = res.statusCode | 0;
  if (status < 100 || status > 999) {
    const error = new RangeError(`Invalid status code: ${res.statusCode}`);
    throw Object.assign(error, { code: 'ERR_HTTP_INVALID_STATUS_CODE' });
  }
  if (res.statusMessage) validateHeaderValue('statusMessage', res.statusMessage);
}

/** Whether Node throws at this chunk. Pass such a call on at once, while the app can still catch the error. */
export function hasBadChunk([chunk]: unknown[], last: boolean): boolean {
  if (typeof chunk === 'string' || types.isUint8Array(chunk)) return false;
  return !last || (Boolean(chunk) && typeof chunk !== 'function');
}

export abstract class Interceptor {
  /** Whether outer middleware is running. If it calls back into the response, it must not be taken for the app. */
  protected isPassing = false;
  readonly #outer: Partial<Record<MethodName, Method>>;

  constructor(
    protected readonly res: ServerResponse,
    protected readonly unobserved: Unobserved = (work) => work(),
  ) {
    const { writeHead, write, end, flushHeaders, flush } = patchable(res);
    this.#outer = { writeHead, write, end, flushHeaders, flush };
    silenceStatusMessage(res);
    patchable(res).write = shortLived((...args) => this.onChunk('write', args));
    patchable(res).end = shortLived((...args) => this.onChunk('end', args));
  }

  protected abstract onChunk(name: 'write' | 'end', args: unknown[]): unknown;

  /** Calls a method as it was before this point was put in the chain. */
  protected pass(name: MethodName, args: unknown[] = []): unknown {
    const was = this.isPassing;
    this.isPassing = true;
    try {
      return this.unobserved(() => this.#outer[name]?.apply(this.res, args));
    } finally {
      this.isPassing = was;
    }
  }
}
