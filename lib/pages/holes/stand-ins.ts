// Shows the handler a marker in place of a local that has a hole of its name, or that holds the nonce.
import { standingFor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Holes } from './holes';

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
