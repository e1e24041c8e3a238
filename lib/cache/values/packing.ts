// Turns a value into bytes, and back, and warns of what is lost on the way.
import { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { ownCopy } from '../../common/bytes';
import { messageOf, show } from '../../common/errors';
import { processWide, remembered } from '../../common/state';
import { warnOnce } from '../../observe/events';
import type { Call } from './arguments';

/** A text split into fixed strings and holes. A hole is its name and its arguments. */
export type TextParts = (string | readonly [name: string, args: string])[];

/**
 * The holes of the response that is being rendered. A marker belongs to one render, so a text is stored with its
 * holes' names, and each request that reads it gets markers of its own.
 */
export interface MarkerSource {
  /** The markers of this render. */
  readonly markers: { isIn(bytes: Buffer): boolean; split(text: string): TextParts };
  /** Whether the bytes hold one of this visitor's tokens, or may have been made from a local that has a hole. */
  isPersonal(bytes: Buffer, isText: boolean): boolean;
  /** Throws if this response does not know one of the holes. */
  join(parts: TextParts): string;
}

export const markerSource = processWide('marker source', () => new AsyncLocalStorage<MarkerSource>());

// No serialised value starts with this byte, so a release without holes treats such a text as a miss.
const WITH_HOLES = 0;
const PRIVATE_MEMBER = /\.#[\p{ID_Start}$_]/u;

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
const hasPrivateMembers = remembered((prototype): boolean => {
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  if (typeof type === 'function' && PRIVATE_MEMBER.test(Function.prototype.toString.call(type))) return true;
  const parent = prototypeOf(prototype);
  return parent !== null && hasPrivateMembers(parent);
});

/** The names of the classes in a value whose instances have private fields, or no public ones. */
function lossyClassesIn(value: object): Set<string> {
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

/** `slot` says where the value is to be stored, for the errors and warnings. */
export function pack(value: unknown, slot: { call: Call; name: string }): Buffer {
  const caller = slot.call.name;
  let bytes;
  try {
    bytes = serialize(value);
  } catch (cause) {
    throw new TypeError(`${caller}: the value cannot be stored: ${messageOf(cause)}`, { cause });
  }
  for (const type of typeof value === 'object' && value !== null ? lossyClassesIn(value) : []) {
    const message =
      `${caller}: the value of ${show(slot.name)} has an instance of ${type}, which comes back as a plain object ` +
      'without its private state. Store a string or plain data in its place.';
    warnOnce('CacheValueWarning', message, type);
  }
  const source = markerSource.getStore();
  if (!source?.markers.isIn(bytes)) return bytes;
  if (typeof value !== 'string') {
    throw new TypeError(
      `${caller}: the value holds a hole's marker, which only a string or a fragment can keep`,
    );
  }
  return Buffer.concat([Buffer.of(WITH_HOLES), serialize(source.markers.split(value))]);
}

export const hasHoles = (bytes: Buffer): boolean => bytes[0] === WITH_HOLES;

/** It reads from a copy, because the Buffers in a decoded value are views of its input. */
export function unpack(bytes: Buffer): unknown {
  if (!hasHoles(bytes)) return deserialize(ownCopy([bytes]));
  const source = markerSource.getStore();
  if (!source)
    throw new TypeError('cachepage: a cached text has holes, and this request has no holes option');
  return source.join(deserialize(ownCopy([bytes.subarray(1)])) as TextParts);
}
