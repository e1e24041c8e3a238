// Writes to a socket's file descriptor, which spares the objects and callbacks that Node makes for each write.
import { fstatSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Connection } from './connection';

const WRITER = Symbol('direct writer');

type WithWriter = Connection & { [WRITER]?: DirectWriter };

/** Whether a handle's `fd` is the operating system's. Windows has none. */
let hasDescriptors: boolean | undefined;

function isSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket();
  } catch {
    return false;
  }
}

function bytesWritten(this: WithWriter): number {
  const counted = Reflect.get(Object.getPrototypeOf(this) as object, 'bytesWritten', this) as number;
  return counted + (this[WRITER]?.bytesWritten ?? 0);
}

export class DirectWriter {
  readonly socket: Connection;
  /** The bytes that Node has not seen. */
  bytesWritten = 0;
  readonly #handle: object | undefined;
  readonly #fd: number;

  constructor(socket: WithWriter) {
    this.socket = socket;
    this.#fd = socket._handle?.fd ?? -1;
    if (this.#fd < 0 || !(hasDescriptors ??= isSocket(this.#fd))) return;
    this.#handle = socket._handle as object;
    socket[WRITER] = this;
    Object.defineProperty(socket, 'bytesWritten', { get: bytesWritten, configurable: true });
  }

  /** Writes the start of `bytes`, which the caller may reuse at once. Nothing else may be waiting to be written. */
  write(bytes: Buffer, length: number): void {
    const taken = this.#tryWrite(bytes, length);
    this.bytesWritten += taken;
    if (taken < length) this.socket.write(Buffer.from(bytes.subarray(taken, length)));
  }

  #tryWrite(bytes: Buffer, length: number): number {
    // Once the socket has let go of its handle, the descriptor may belong to another connection.
    if (!this.#handle || this.socket._handle !== this.#handle) return 0;
    // Code that meters or throttles a socket has to see the bytes.
    if (this.socket._write !== Socket.prototype._write) return 0;
    try {
      return writeSync(this.#fd, bytes, 0, length);
    } catch {
      // The kernel's buffer is full or the client has left. Node's own write deals with both.
      return 0;
    }
  }
}
