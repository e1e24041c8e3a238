// The binary format of a stored record.
import { crc32 } from 'node:zlib';

// CONTRIBUTING.md describes this layout. Change it only with a new version, and keep reading the old.
export const MAGIC = 0xca;
export const FORMAT_VERSION = 1;
export const CHECKSUM_AT = 2;
export const KIND_AT = 6;
export const META_LENGTH_AT = 7;
export const HEAD_SIZE = 11;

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

/** `undefined` for a record that is damaged or in an unknown format. */
export function decodeRecord(key: string, bytes: Buffer): StoredRecord | undefined {
  if (bytes.length < HEAD_SIZE || bytes[0] !== MAGIC || bytes[1] !== FORMAT_VERSION) return undefined;
  if (bytes.readUInt32BE(CHECKSUM_AT) !== checksum(key, bytes)) return undefined;
  const payloadAt = HEAD_SIZE + bytes.readUInt32BE(META_LENGTH_AT);
  try {
    const meta: unknown = JSON.parse(bytes.toString('utf8', HEAD_SIZE, payloadAt));
    return { kind: bytes.readUInt8(KIND_AT), meta, payload: bytes.subarray(payloadAt) };
  } catch {
    return undefined;
  }
}
