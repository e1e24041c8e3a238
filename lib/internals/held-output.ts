// Tools for holding a response's bytes back in such a way that the app takes them for sent.
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { setImmediate } from '../common/real-timers';

/** Gives an object these properties, until the returned function is called. */
export function override(target: object, values: Record<string, unknown>): () => void {
  const before = Object.keys(values).map(
    (name) => [name, Object.getOwnPropertyDescriptor(target, name)] as const,
  );
  for (const [name, value] of Object.entries(values))
    Object.defineProperty(target, name, { value, configurable: true, writable: true });
  return () => {
    for (const [name, descriptor] of before) {
      if (descriptor) Object.defineProperty(target, name, descriptor);
      else Reflect.deleteProperty(target, name);
    }
  };
}

/** Express destroys the socket when a handler fails after its answer, which by then would have left. */
export function delayClosing(socket: Socket | null): () => void {
  if (!socket) return () => undefined;
  const calls: (() => void)[] = [];
  const delayed =
    (name: 'destroy' | 'end') =>
    (...args: unknown[]): Socket => {
      calls.push(() => void (socket[name] as (...given: unknown[]) => unknown)(...args));
      return socket;
    };
  const restore = override(socket, { destroy: delayed('destroy'), end: delayed('end') });
  return () => {
    restore();
    // Outer middleware, such as compression, may need a moment to pass the bytes on.
    if (calls.length > 0) setImmediate(() => calls.forEach((call) => call()));
  };
}

/** Gives a way to emit `drain` that also reaches the listeners which `compression` moves to its own stream. */
export function drainer(res: ServerResponse): () => void {
  const listeners = new Set<() => void>();
  const on = res.on.bind(res);
  res.on = ((event: string, listener: () => void) => {
    if (event === 'drain') listeners.add(listener);
    return on(event, listener);
  }) as typeof res.on;
  return () => {
    const ordinary = res.rawListeners('drain');
    const moved = [...listeners].filter((listener) => !ordinary.includes(listener));
    res.emit('drain');
    for (const listener of moved) listener.call(res);
  };
}
