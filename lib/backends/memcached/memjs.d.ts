// The part of memjs that we use. Its published types leave out `Server` and `Utils`.
declare module 'memjs' {
  import type { Socket } from 'node:net';

  export interface Response {
    header: { status: number; cas: Buffer };
    val: Buffer;
  }

  export class Server {
    constructor(host: string, port: number | string, user?: string, password?: string, options?: object);
    username: string | undefined;
    password: string | undefined;
    _socket?: Socket;
    onResponse(seq: number, callback: (response: Response) => void): void;
    once(event: 'authenticated', listener: () => void): void;
    error(error: unknown): void;
    write(request: Buffer): void;
  }

  export const Utils: {
    makeRequestBuffer(
      opcode: number,
      key: string,
      extras: Buffer | string,
      value: Buffer | string,
      seq: number,
    ): Buffer;
  };
}
