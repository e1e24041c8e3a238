// The binary format of a stored record.
import { crc32 } from 'node:zlib';

// CONTRIBUTING.md describes this layout. Change it only with a new version, and keep reading the old.
const MAGIC = 0xca;
const FORMAT_VERSION = 1;
const CHECKSUM_AT = 2;
const KIND_AT = 6;
const META_LENGTH_AT = 7;
const HEAD_SIZE = 11;

export const Kind = {
  value: 1,
  page: 2,
  variants: 3,
  token: 4,
  log: 5,
  lock: 6,
  pieces: 7,
  dynamicPage: 8,
  roster: 9,
  figures: 10,
  pageWithInputs: 11,
} as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

export interface StoredRecord {
  kind: number;
  meta: unknown;
  payload: Buffer;
}

/** The key is part of the checksum, so that bytes which reach us under another key count as damaged. */
const checksum = (key: string, bytes: Buffer): number => crc32(bytes.subarray(KIND_AT), crc32(key));

export function encodeRecord(key: string, kind: Kind, meta: object, ...payload: Buffer[]): Buffer {
  const json = Buffer.from(JSON.stringify(meta));
  const bytes = Buffer.concat([
    Buffer.from([MAGIC, FORMAT_VERSION, 0, 0, 0, 0, kind, 0, 0, 0, 0]),
    json,
    ...payload,
  ]);
  bytes.writeUInt32BE(json.length, META_LENGTH_AT);
  bytes.writeUInt32BE(checksum(key, bytes), CHECKSUM_AT);
  return bytes;
}

/** The length of a record without its payload, or 0 if these bytes do not start a record. */
export const headLength = (start: Buffer): number =>
  start.length < HEAD_SIZE || start[0] !== MAGIC ? 0 : HEAD_SIZE + start.readUInt32BE(META_LENGTH_AT);

/** Reads a record, or only its head, without checking it. */
export function parseRecord(bytes: Buffer): StoredRecord | undefined {
  const payloadAt = headLength(bytes);
  try {
    const meta: unknown = JSON.parse(bytes.toString('utf8', HEAD_SIZE, payloadAt));
    return { kind: bytes.readUInt8(KIND_AT), meta, payload: bytes.subarray(payloadAt) };
  } catch {
    return undefined;
  }
}

/** `undefined` for a record that is damaged or in an unknown format. */
export function decodeRecord(key: string, bytes: Buffer): StoredRecord | undefined {
  if (headLength(bytes) === 0 || bytes[1] !== FORMAT_VERSION) return undefined;
  return bytes.readUInt32BE(CHECKSUM_AT) === checksum(key, bytes) ? parseRecord(bytes) : undefined;
}
