// Finds the objects whose state is lost when it is stored.
import { types } from 'node:util';

const PRIVATE_MEMBER = /\.#[\p{ID_Start}$_]/u;

const privateByPrototype = new WeakMap<object, boolean>();

const prototypeOf = (value: object): object | null => Object.getPrototypeOf(value) as object | null;

/** The types that are stored whole, and that need no look inside. */
const KEPT_WHOLE = [
  types.isDate,
  types.isArrayBufferView,
  types.isAnyArrayBuffer,
  types.isRegExp,
  types.isNativeError,
  types.isBoxedPrimitive,
];

/** Only a class's source shows whether it has private fields. */
function hasPrivateMembers(prototype: object | null): boolean {
  if (!prototype) return false;
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  const has =
    privateByPrototype.get(prototype) ??
    ((typeof type === 'function' && PRIVATE_MEMBER.test(Function.prototype.toString.call(type))) ||
      hasPrivateMembers(prototypeOf(prototype)));
  privateByPrototype.set(prototype, has);
  return has;
}

/** The names of the classes in a value whose instances have private fields, or no public ones. */
export function lossyClassesIn(value: object): Set<string> {
  const names = new Set<string>();
  const objects = new Set([value]);
  const visit = (item: unknown): void => {
    if (typeof item === 'object' && item !== null) objects.add(item);
  };
  for (const object of objects) {
    const prototype = prototypeOf(object);
    const isPlain = !prototype || !prototypeOf(prototype);
    if (Array.isArray(object)) object.forEach(visit);
    else if (!isPlain && (types.isMap(object) || types.isSet(object)))
      for (const member of object) visit(member);
    else if (isPlain || !KEPT_WHOLE.some((is) => is(object))) {
      const keys = Object.keys(object);
      if (!isPlain && (keys.length === 0 || hasPrivateMembers(prototype)))
        names.add((prototype.constructor as { name?: string } | undefined)?.name || 'an unnamed class');
      // By descriptor, so that no getter runs a second time.
      for (const key of keys) visit(Object.getOwnPropertyDescriptor(object, key)?.value);
    }
  }
  return names;
}
