// Turns a value into bytes, and back.
import { deserialize, serialize } from 'node:v8';
import { ownCopy } from '../../common/bytes';
import { messageOf, show } from '../../common/errors';
import type { Call } from './arguments';
import { lossyClassesIn } from './lost-state';
import { markerSource, type TextParts } from './markers';

// No serialised value starts with this byte, so a release without holes treats such a text as a miss.
const WITH_HOLES = 0;

/** `slot` says where the value is to be stored, for the errors and warnings. */
export function pack(value: unknown, slot: { call: Call; name: string }): Buffer {
  const { core, name: caller } = slot.call;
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
    core.warnOfValue(message, type);
  }
  const source = markerSource.getStore();
  if (!source?.hasMarkerIn(bytes)) return bytes;
  if (typeof value !== 'string') {
    throw new TypeError(
      `${caller}: the value holds a hole's marker, which only a string or a fragment can keep`,
    );
  }
  return Buffer.concat([Buffer.of(WITH_HOLES), serialize(source.split(value))]);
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
