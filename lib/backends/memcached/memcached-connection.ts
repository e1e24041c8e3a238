// One connection to memcached, with the faults of memjs worked around.
import type { Socket } from 'node:net';
import { Server, Utils } from 'memjs';

export type MemcachedAddress = { host: string; port: number } | { path: string };

export interface MemcachedLogin {
  username?: string | undefined;
  password?: string | undefined;
}

export interface MemcachedRequest {
  opcode: number;
  key: string;
  extras?: Buffer;
  value?: Buffer;
  cas?: Buffer | undefined;
}

export interface MemcachedReply {
  status: number;
  value: Buffer;
  cas: Buffer;
}

// memjs throws once its sequence number reaches 2^31.
const LAST_SEQUENCE = 2 ** 31 - 2 ** 20;
// memjs's timeout is an idle timer that traffic resets. The cache has a real deadline, so this one is set to a day.
const NO_TIMEOUT = { timeout: 86_400, conntimeout: 86_400 };

/**
 * One memjs `Server` on one socket, discarded after any error. If memjs reconnects by itself, it keeps half a
 * reply in its buffer, and then answers with another key's bytes. Its `Client` is not used, because it
 * resends writes, logs to the console and picks servers by modulo.
 */
export class MemcachedConnection {
  readonly #server: Server;
  readonly #pending = new Set<(error: Error) => void>();
  #socket: Socket | undefined;
  #sequence: number;
  #failure: Error | undefined;
  #onDestroy: (() => void) | undefined;

  constructor(address: MemcachedAddress, login: MemcachedLogin, options: object, sequence = 0) {
    this.#sequence = sequence;
    const [host, port] = 'path' in address ? ['unix', address.path] : [address.host, address.port];
    this.#server = new Server(host, port, undefined, undefined, { ...options, ...NO_TIMEOUT });
    // Set afterwards, because the constructor falls back on MEMCACHE_* variables.
    this.#server.username = login.username;
    this.#server.password = login.password;
    this.#server.error = (error) => {
      this.destroy(typeof error === 'string' ? new Error(error) : (error as Error));
    };
  }

  /** Calls back when the handshake is over, whether or not it has succeeded. */
  afterHandshake(callback: () => void): void {
    this.#server.once('authenticated', callback);
    this.#onDestroy = callback;
  }

  get usable(): boolean {
    return this.#failure === undefined && this.#sequence < LAST_SEQUENCE;
  }

  /** Sends one or more requests in one write. */
  send(requests: readonly MemcachedRequest[]): Promise<MemcachedReply[]> {
    return new Promise((resolve, reject) => {
      const replies = new Array<MemcachedReply>(requests.length);
      let missing = requests.length;
      const packets = requests.map(({ opcode, key, extras, value, cas }, index) => {
        const packet = Utils.makeRequestBuffer(opcode, key, extras ?? '', value ?? '', ++this.#sequence);
        cas?.copy(packet, 16);
        this.#server.onResponse(this.#sequence, ({ header, val }) => {
          replies[index] = { status: header.status, value: val, cas: header.cas };
          if (--missing > 0) return;
          this.#pending.delete(reject);
          resolve(replies);
          if (!this.usable && this.#pending.size === 0) this.destroy();
        });
        return packet;
      });
      this.#pending.add(reject);
      this.#server.write(Buffer.concat(packets));
      this.#watchSocket();
    });
  }

  destroy(failure = new Error('the connection was closed')): void {
    this.#failure ??= failure;
    this.#socket?.destroy();
    this.#onDestroy?.();
    for (const reject of this.#pending) reject(this.#failure);
    this.#pending.clear();
  }

  #watchSocket(): void {
    if (this.#socket) return;
    // memjs leaves requests pending for ever when the server closes cleanly.
    const closed = (): void => this.destroy(new Error('the server closed the connection'));
    // The deadline's timer keeps the process alive during a call; an idle socket should not.
    this.#socket = this.#server._socket?.setNoDelay().unref().once('end', closed).once('close', closed);
  }
}
