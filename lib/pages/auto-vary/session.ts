// Finds out whether a handler or a getter has changed the session, at any depth.
import { isObject, keyOf } from './names';

/** Some data at one moment, by the names of its inputs. */
export type Snapshot = Map<string, string>;

const NOT_JSON = 'session:(not JSON)';

/** Whether a key is as good as absent. To look for flash messages leaves an empty `flash` behind. */
export const isUnset = (key: string, value: unknown): boolean =>
  value === undefined || (key === 'flash' && isObject(value) && Object.keys(value).length === 0);

/** A session as its store would get it. Of its cookie only the lifetime counts, as the date moves by itself. */
export function snapshotOf(session: unknown): Snapshot {
  const snapshot: Snapshot = new Map();
  try {
    for (const [key, value] of Object.entries(isObject(session) ? session : {})) {
      const lifetime = key === 'cookie' && isObject(value) ? value.originalMaxAge : undefined;
      if (!isUnset(key, value))
        snapshot.set(`session:${key}`, JSON.stringify(lifetime === undefined ? value : lifetime));
    }
  } catch {
    snapshot.set(NOT_JSON, String(Math.random()));
  }
  return snapshot;
}

export const changesBetween = (before: Snapshot, after: Snapshot): string[] =>
  [...before.keys(), ...after.keys()].filter((name) => before.get(name) !== after.get(name));

/** Returns whether there was a change to undo. */
function restore(session: Record<string, unknown>, snapshot: Snapshot): boolean {
  const changes = changesBetween(snapshot, snapshotOf(session));
  for (const name of changes.filter((each) => each !== 'session:cookie')) {
    const text = snapshot.get(name);
    if (text === undefined) Reflect.deleteProperty(session, keyOf(name));
    else session[keyOf(name)] = JSON.parse(text);
  }
  return changes.length > 0;
}

/**
 * Runs a getter of the app's. If it changes the session, as one that takes the flash messages does, this leaves that
 * for the handler's own read to do, and throws.
 */
export function peek(req: object, getter: () => unknown): unknown {
  const { session } = req as { session?: unknown };
  const before = snapshotOf(session);
  const value = getter();
  const after = snapshotOf(session);
  if (!isObject(session) || before.has(NOT_JSON) || !restore(session, before)) return value;
  getter();
  // A getter that remembers its result makes the change only once, so that change has to stay.
  if (!restore(session, before)) restore(session, after);
  throw new Error('A getter has changed the session');
}
