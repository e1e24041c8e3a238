// Puts the cache's own getters and methods in the place of an object's properties, and keeps what was there.
import { memoize, processWide } from '../../common/state';

type Key = string | symbol;

interface PropertyHooks {
  /** Returns the value that the reading code sees. `read` returns the real one, and `accessor` is what that code called. */
  get(read: () => unknown, accessor: () => unknown): unknown;
  /** Called before the value changes. */
  set?(): void;
}

/** One property that has been replaced. */
interface Interception {
  /** The property as the app made it, and the getter that is in its place. */
  original: PropertyDescriptor;
  accessor: unknown;
  get: () => unknown;
  set: (value: unknown) => void;
}

type Holder = Record<symbol, Map<Key, Interception> | undefined>;

const INTERCEPTIONS = processWide('interceptions', () => Symbol('interceptions'));
const originals = processWide('original properties', () => new WeakMap<object, PropertyDescriptor>());

// All objects share the accessors for one key. V8 keeps accessors in its old space, where a closure over a
// request would keep that alive until the next full collection.
const accessorsFor = memoize((key: Key): Pick<Interception, 'get' | 'set'> => ({
  get(this: Holder): unknown {
    return this[INTERCEPTIONS]?.get(key)?.get();
  },
  set(this: Holder, value: unknown): void {
    this[INTERCEPTIONS]?.get(key)?.set(value);
  },
}));

function interceptionOf(target: object, key: Key, own?: { get?: unknown }): Interception | undefined {
  const interception = own?.get ? (target as Holder)[INTERCEPTIONS]?.get(key) : undefined;
  return interception?.accessor === own?.get ? interception : undefined;
}

/** Records the property that a getter or a method of ours replaces, so that it is not taken for the app's. */
export function standingFor<F extends object>(ours: F, original: PropertyDescriptor): F {
  originals.set(ours, original);
  return ours;
}

function behind(property: { get?: unknown; value?: unknown } | undefined): PropertyDescriptor | undefined {
  const original = originals.get((property?.get ?? property?.value) as object);
  return original ? behind(original) : (property as PropertyDescriptor | undefined);
}

/** An own property as the app made it. */
export function originalDescriptor(target: object, key: Key): PropertyDescriptor | undefined {
  const own = Object.getOwnPropertyDescriptor(target, key);
  return behind(interceptionOf(target, key, own)?.original ?? own);
}

export function inheritedDescriptor(target: object, key: Key): PropertyDescriptor | undefined {
  const holder = Object.getPrototypeOf(target) as object | null;
  if (!holder) return undefined;
  return Object.getOwnPropertyDescriptor(holder, key) ?? inheritedDescriptor(holder, key);
}

/** Returns whether the property could be replaced. */
export function interceptProperty(target: object, key: Key, hooks: PropertyHooks): boolean {
  const own = Object.getOwnPropertyDescriptor(target, key);
  const property = own ?? inheritedDescriptor(target, key);
  if (!property || own?.configurable === false) return false;
  // An outer layer of the cache may have been here first.
  const earlier = interceptionOf(target, key, own);
  const inner: Partial<Interception> = earlier ?? property;
  const read = (): unknown => (inner.get ? inner.get.call(target) : property.value);
  const shared = accessorsFor(key);
  ((target as Holder)[INTERCEPTIONS] ??= new Map()).set(key, {
    original: earlier?.original ?? property,
    accessor: shared.get,
    get: () => hooks.get(read, shared.get),
    set: (value: unknown) => {
      hooks.set?.();
      if (property.writable) property.value = value;
      else inner.set?.call(target, value);
    },
  });
  const enumerable = own?.enumerable ?? false;
  Object.defineProperty(target, key, { get: shared.get, set: shared.set, enumerable, configurable: true });
  return true;
}
