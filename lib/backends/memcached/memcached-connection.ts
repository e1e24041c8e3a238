// One connection to memcached. memjs only writes and parses the packets, because its own connections resend
// writes, leave requests pending when the server closes, and after reconnecting answer with another key's bytes.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Utils, type Message } from 'memjs';
import { ownCopy } from '../../common/bytes';

export type MemcachedAddress = { host: string; port: number } | { path: string };
export type MemcachedLogin = { username?: string; password?: string };
export type MemcachedRequest = { opcode: number; key: string; extras?: Buffer; value?: Buffer; cas?: Buffer };

const HEADER_SIZE = 24;
const CAS_AT = 16;
const SASL_AUTH = 0x21;
const OK = 0;
const AUTH_FAILED = 0x20;
// These statuses mean not found, exists, too large and not stored. Any other status but OK is a server error.
const DECLINED = [1, 2, 3, 5];

/** It is of no more use after any error. */
export class MemcachedConnection {
  /** Settles when the handshake is over. */
  readonly ready: Promise<unknown>;
  readonly #socket: Socket;
  readonly #pending = new Map<number, { resolve(reply: Message): void; reject(error: Error): void }>();
  #sequence: number;
  #unread: Buffer = Buffer.alloc(0);

  constructor(address: MemcachedAddress, login: MemcachedLogin, options: object, sequence = 0) {
    const { keepAlive, keepAliveDelay } = options as { keepAlive?: boolean; keepAliveDelay?: number };
    this.#sequence = sequence;
    // The deadline's timer keeps the process alive during a call; an idle socket should not.
    this.#socket = connect(address)
      .unref()
      .setNoDelay()
      .setKeepAlive(keepAlive, (keepAliveDelay ?? 30) * 1000)
      .on('data', (chunk) => this.#receive(chunk))
      .on('end', () => this.destroy(new Error('the server closed the connection')))
      .on('error', (error) => this.#pending.forEach((call) => call.reject(error)));
    const value = login.username && Buffer.from(`\0${login.username}\0${login.password}`);
    const logIn = (): unknown => value && this.#ask({ opcode: SASL_AUTH, key: 'PLAIN', value });
    this.ready = once(this.#socket, 'connect').then(logIn);
  }

  get usable(): boolean {
    return !this.#socket.destroyed;
  }

  /** Sends requests in one write. One that the server declines has no reply. */
  async send(requests: readonly MemcachedRequest[]): Promise<(Message | undefined)[]> {
    await this.ready;
    this.#socket.cork();
    const replies = requests.map((request) => this.#ask(request));
    this.#socket.uncork();
    return (await Promise.all(replies)).map((reply) => {
      if (reply.header.status === OK) return reply;
      if (DECLINED.includes(reply.header.status)) return undefined;
      throw new Error(`memcached answered: ${reply.val.toString('latin1', 0, 100)}`);
    });
  }

  destroy(failure = new Error('the connection was closed')): void {
    this.#socket.destroy(failure);
  }

  #ask({ opcode, key, extras, value, cas }: MemcachedRequest): Promise<Message> {
    if (this.#socket.errored) return Promise.reject(this.#socket.errored);
    this.#sequence = (this.#sequence + 1) % 2 ** 31;
    const packet = Utils.makeRequestBuffer(opcode, key, extras ?? '', value ?? '', this.#sequence);
    cas?.copy(packet, CAS_AT);
    this.#socket.write(packet);
    return new Promise((resolve, reject) => this.#pending.set(this.#sequence, { resolve, reject }));
  }

  #receive(chunk: Buffer): void {
    this.#unread = this.#unread.length > 0 ? ownCopy([this.#unread, chunk]) : chunk;
    for (let reply; (reply = Utils.parseMessage(this.#unread));) {
      const { status, opaque, totalBodyLength } = reply.header;
      if (status === AUTH_FAILED) return this.destroy(new Error('Memcached server authentication failed!'));
      this.#pending.get(opaque)?.resolve(reply);
      this.#pending.delete(opaque);
      this.#unread = this.#unread.subarray(HEADER_SIZE + totalBodyLength);
    }
  }
}
