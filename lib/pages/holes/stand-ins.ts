// Replaces a local with a marker while the handler runs, if a hole has its name or if it holds the CSP nonce.
import { standingFor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Holes } from './holes';
import { isHole } from './markers';

/** Installs the markers, and returns a function that restores the real values. */
export function installStandIns(holes: Holes): () => void {
  const locals = localsOf(holes.res) ?? {};
  const undos = Object.keys(locals).flatMap((local) => {
    const original = Object.getOwnPropertyDescriptor(locals, local);
    const name = original?.configurable && holes.standInFor(local, original.value);
    if (!original || !name) return [];
    const get = (): unknown => (holes.observation.isPaused ? original.value : holes.marker(name, []));
    const set = (value: unknown): void => void Object.defineProperty(locals, local, { ...original, value });
    Object.defineProperty(locals, local, { get: standingFor(get, original), set });
    // Restore the value, unless the handler has set one of its own.
    return () => Object.getOwnPropertyDescriptor(locals, local)?.get === get && set(original.value);
  });
  return () => undos.splice(0).forEach((undo) => undo());
}

const MAX_DEPTH = 12;

/**
 * Replaces markers that the handler saved in the session with the real values. A marker is valid only in its
 * own response.
 */
export function restoreStandIns(holes: Holes): void {
  const { markers, req } = holes;
  if (!markers || !('session' in req)) return;
  const real = (text: string): string =>
    markers
      .splitText(text)
      .map((part) => (isHole(part) ? (holes.valueStoodFor(part[0]) ?? markers.markerFor(part)) : part))
      .join('');
  const visit = (holder: unknown, depth: number): void => {
    if (typeof holder !== 'object' || holder === null || ArrayBuffer.isView(holder) || depth > MAX_DEPTH)
      return;
    for (const [key, value] of Object.entries(holder)) {
      if (typeof value !== 'string') visit(value, depth + 1);
      else if (markers.isIn(value)) Reflect.set(holder, key, real(value));
    }
  };
  visit(req.session, 0);
}
