// Replaces a local with a marker while the handler runs, if a hole has its name or if it holds the CSP nonce.
import { originalDescriptor, standingFor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Holes } from './holes';
import { isHole } from './markers';

/**
 * Installs the markers, and returns a function that restores the real values. The getters stay, because a handler
 * that runs on, as when its client has left, may put a real value in a fragment.
 */
export function installStandIns(holes: Holes): () => void {
  const locals = localsOf(holes.res) ?? {};
  // A write may check a local, as it does a CSRF token, so it needs the real value.
  let givesMarkers = holes.req.method === 'GET' || holes.req.method === 'HEAD';
  for (const local of Object.keys(locals)) {
    const original = originalDescriptor(locals, local);
    const name = original?.configurable && holes.standInFor(local, original.value);
    if (!original || !name) continue;
    const get = (): unknown => {
      if (holes.observation.isPaused) return original.value;
      if (givesMarkers) return holes.marker(name, []);
      holes.hasGivenRealLocal = true;
      return original.value;
    };
    const set = (value: unknown): void => void Object.defineProperty(locals, local, { ...original, value });
    Object.defineProperty(locals, local, { get: standingFor(get, original), set });
  }
  return () => void (givesMarkers = false);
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
