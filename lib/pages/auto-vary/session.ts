// Finds out whether a handler has changed the session, at any depth.
import { isNothing, isPlainObject } from './describe';

function isSame(before: unknown, after: unknown): boolean {
  if (isNothing(before) && isNothing(after)) return true;
  if (!isPlainObject(before) || !isPlainObject(after))
    return JSON.stringify(before) === JSON.stringify(after);
  return Object.keys({ ...before, ...after }).every((key) => isSame(before[key], after[key]));
}

/** A session as its store would get it. Of its cookie only the lifetime counts, as the date moves by itself. */
export function sessionText(session: unknown): string {
  if (typeof session !== 'object' || session === null) return '{}';
  const { cookie } = session as { cookie?: { originalMaxAge?: unknown } };
  try {
    return JSON.stringify(
      cookie?.originalMaxAge === undefined ? { ...session } : { ...session, cookie: cookie.originalMaxAge },
    );
  } catch {
    return JSON.stringify({ '(not JSON)': Math.random() });
  }
}

/** A key whose value differs between two texts of a session, other than from nothing to nothing. */
export function changedKey(before: string, after: string): string | undefined {
  if (before === after) return undefined;
  const [old, now] = [before, after].map((text) => JSON.parse(text) as Record<string, unknown>);
  return Object.keys({ ...old, ...now }).find((key) => !isSame(old?.[key], now?.[key]));
}
