// Shows the handler a marker in place of a local that has a hole of its name, or that holds the nonce.
import { standingFor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Holes } from './holes';
import { isHole } from './markers';

/** Gives the function that puts the real values back. */
export function installStandIns(holes: Holes): () => void {
  const locals = localsOf(holes.res) ?? {};
  const undos = Object.keys(locals).flatMap((local) => {
    const original = Object.getOwnPropertyDescriptor(locals, local);
    const name = original?.configurable && holes.standInFor(local, original.value);
    if (!original || !name) return [];
    const get = (): unknown => (holes.observation.isPaused ? original.value : holes.marker(name, []));
    const set = (value: unknown): void => void Object.defineProperty(locals, local, { ...original, value });
    Object.defineProperty(locals, local, { get: standingFor(get, original), set });
    // Unless the handler has set a value of its own.
    return () => Object.getOwnPropertyDescriptor(locals, local)?.get === get && set(original.value);
  });
  return () => undos.splice(0).forEach((undo) => undo());
}

const MAX_DEPTH = 12;

/** Gives the session the real value wherever the handler has saved a stand-in, as its marker ends with this response. */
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
