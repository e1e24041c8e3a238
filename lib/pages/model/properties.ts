// Puts a getter and a setter in the place of an object's property, and keeps what was there.
import { processWide } from '../../common/process-wide';

const ORIGINAL = processWide('original property', () => Symbol('original'));

type Getter = (() => unknown) & Record<symbol, PropertyDescriptor | undefined>;

/** Marks a getter of ours as standing for this property. */
export function standingFor<G extends () => unknown>(get: G, original: PropertyDescriptor): G {
  (get as unknown as Getter)[ORIGINAL] = original;
  return get;
}

/** An own property as the app made it. */
export function originalDescriptor(target: object, key: string): PropertyDescriptor | undefined {
  let property = Object.getOwnPropertyDescriptor(target, key);
  for (let inner; (inner = (property as { get?: Getter } | undefined)?.get?.[ORIGINAL]);) property = inner;
  return property;
}

function inheritedDescriptor(target: object, key: string): PropertyDescriptor | undefined {
  for (let holder: object | null = target; holder; holder = Object.getPrototypeOf(holder) as object | null) {
    const property = Object.getOwnPropertyDescriptor(holder, key);
    if (property)
      return holder === target ? property : { ...property, enumerable: false, configurable: true };
  }
  return undefined;
}

export interface PropertyHooks {
  /** Gives what the reader gets. `read` gives the real value. */
  get(read: () => unknown, isGetter: boolean): unknown;
  /** Called before the value changes. */
  set?(): void;
}

/** Gives whether the property could be replaced. */
export function interceptProperty(target: object, key: string, hooks: PropertyHooks): boolean {
  const property = inheritedDescriptor(target, key);
  if (!property?.configurable) return false;
  const isGetter = originalDescriptor(target, key)?.get !== undefined;
  const read = (): unknown => (property.get ? property.get.call(target) : property.value);
  const set = (value: unknown): void => {
    hooks.set?.();
    if (property.get) property.set?.call(target, value);
    else if (property.writable) property.value = value;
  };
  const get = standingFor(() => hooks.get(read, isGetter), property);
  Object.defineProperty(target, key, { get, set, enumerable: property.enumerable, configurable: true });
  return true;
}
