// Keeps property access on Express's requests and responses fast in V8.
import type { IncomingMessage, ServerResponse } from 'node:http';

function rehash<T extends object>(target: T, name: keyof T): void {
  const value = target[name];
  delete target[name];
  target[name] = value;
}

/**
 * Express swaps the prototypes of a request and its response, after which V8 gives each a hidden class of
 * its own: every property that is read misses its inline cache, and every hook that is added copies the
 * class. Deleting a property turns them into hash tables, which all share one. No value changes.
 */
export function shareShapes(req: IncomingMessage, res: ServerResponse): void {
  if (!Object.hasOwn(Object.getPrototypeOf(res) as object, 'app')) return;
  rehash(res, 'sendDate');
  rehash(req, 'complete');
}
