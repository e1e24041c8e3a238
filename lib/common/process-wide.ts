// State that every copy of this package in a process shares. An app can end up with two copies, through a
// dependency or a bundle. They must act as one, or a hit in one could skip an access check ahead of the other.

// Raise this when a shared object changes its shape, so that incompatible releases do not share it.
const REVISION = 4;

const home = globalThis as Record<symbol, Map<string, unknown> | undefined>;
const shared = (home[Symbol.for(`cachepage.state.${REVISION}`)] ??= new Map<string, unknown>());

/** The value of this name. The first copy of the package that asks for it creates it. */
export function processWide<T>(name: string, create: () => T): T {
  if (!shared.has(name)) shared.set(name, create());
  return shared.get(name) as T;
}

/** Makes `instanceof` true for the instances of this class in every copy of the package. */
export function shareClass(name: string, type: { prototype: object }): void {
  const brand = processWide(`class ${name}`, () => Symbol(name));
  Object.defineProperty(type.prototype, brand, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: { prototype: object }, value: unknown): boolean {
      // A subclass inherits this method, and must not claim its parent's instances.
      if (this !== type) return Object.prototype.isPrototypeOf.call(this.prototype, value as object);
      return typeof value === 'object' && value !== null && brand in value;
    },
  });
}
