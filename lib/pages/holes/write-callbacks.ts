// Calls the callbacks of `write` and `end` when the response can take more, because an app may pace itself by
// them. They cannot be passed on with the filled chunks, because `compression` drops them.
import { AsyncResource } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { isClosed, onClose } from '../../internals/hooks';

type Callback = (error?: Error) => void;

const closedError = (): Error =>
  Object.assign(new Error('The response closed before the write was sent'), { code: 'ERR_STREAM_DESTROYED' });

/** Passes a call's chunk on with `send`, which returns whether the response can take more. */
type PassOn = (send: () => boolean) => void;

/** Gives a function that takes each call as it is queued. */
export function writeCallbacks(res: ServerResponse): (args: unknown[]) => PassOn {
  // As it is before inner middleware replaces it, to hear the `drain` of what lies outside.
  const on = res.on.bind(res);
  const waiting: Callback[] = [];
  /** How many of the waiting callbacks have had their chunks passed on. */
  let passed = 0;
  let isListening = false;
  const release = (): void => {
    for (const callback of waiting.splice(0, passed)) process.nextTick(callback);
    passed = 0;
  };
  const abort = (): void =>
    waiting.splice(0).forEach((callback) => process.nextTick(callback, closedError()));
  return (args) => {
    const callback = args.at(-1);
    if (typeof callback !== 'function') return (send) => send() && release();
    // Keep the handler's context, or the tags that it uses from then on would be lost.
    waiting.push(AsyncResource.bind(callback as Callback));
    if (isClosed(res.req, res)) abort();
    else if (!isListening) {
      isListening = true;
      // One lasting listener, because `compression` cannot remove any.
      for (const event of ['drain', 'finish']) on(event, release);
      onClose(res.req, res, abort);
    }
    return (send) => {
      // Counted first, because an adapter that has no socket may emit `finish` within `end`.
      passed++;
      if (send()) release();
    };
  };
}
