// For stores that cannot keep an exact expiry themselves: 8 bytes of expiry, 4 of length, then the value.

export const ENVELOPE_SIZE = 12;

export function envelop(value: Buffer, ttl: number): Buffer {
  const head = Buffer.allocUnsafe(ENVELOPE_SIZE);
  head.writeDoubleBE(Date.now() + ttl, 0);
  head.writeUInt32BE(value.length, 8);
  return Buffer.concat([head, value]);
}

export function isLive(envelope: Buffer): boolean {
  return envelope.length >= ENVELOPE_SIZE && Date.now() < envelope.readDoubleBE(0);
}

/** The value, unless it has expired or is cut short. */
export function unwrap(envelope: Buffer | undefined): Buffer | undefined {
  const whole = envelope && isLive(envelope) && envelope.readUInt32BE(8) === envelope.length - ENVELOPE_SIZE;
  return whole ? envelope.subarray(ENVELOPE_SIZE) : undefined;
}
