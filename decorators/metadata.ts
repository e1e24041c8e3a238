// Makes a wrapping function look, to a framework, like the one that it replaces.

/** What `reflect-metadata` adds to `Reflect`, if the app has loaded it. */
interface MetadataApi {
  getMetadataKeys?(target: object): unknown[];
  getMetadata?(key: unknown, target: object): unknown;
  defineMetadata?(key: unknown, value: unknown, target: object): void;
}

// Express and Connect would call an app's `handle` directly, and so go around the wrapper.
const NOT_COPIED: readonly PropertyKey[] = ['prototype', 'arguments', 'caller', 'handle'];

/** Copies the own properties, `name` and `length` among them, and the metadata, where NestJS keeps guards. */
export function copyMetadata<F extends object>(original: object, replacement: F): F {
  for (const key of Reflect.ownKeys(original)) {
    const descriptor = Object.getOwnPropertyDescriptor(original, key);
    if (descriptor && !NOT_COPIED.includes(key)) Object.defineProperty(replacement, key, descriptor);
  }
  const api = Reflect as MetadataApi;
  for (const key of api.getMetadataKeys?.(original) ?? []) {
    api.defineMetadata?.(key, api.getMetadata?.(key, original), replacement);
  }
  return replacement;
}
