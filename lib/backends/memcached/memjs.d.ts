// The part of memjs that we use. Its published types leave out `Utils`.
declare module 'memjs' {
  type Bytes = Buffer | string;

  export interface Message {
    header: { status: number; cas: Buffer; opaque: number; totalBodyLength: number };
    val: Buffer;
  }

  export const Utils: {
    makeRequestBuffer(opcode: number, key: string, extras: Bytes, value: Bytes, opaque: number): Buffer;
    /** `false` until the whole of the first message is there. */
    parseMessage(bytes: Buffer): Message | false;
  };
}
