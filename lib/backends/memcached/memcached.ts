// The backend for one memcached server, over its binary protocol.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Utils, type Message } from 'memjs';
import { ownCopy, sameBytes } from '../../common/bytes';
import type { Backend } from '../backend';
import { Handshakes, type Address, type TimeLimits } from '../connecting';
import { envelop, unwrap } from '../envelope';

type MemcachedLogin = { username?: string; password?: string };
type MemcachedRequest = { opcode: number; key: string; extras?: Buffer; value?: Buffer; cas?: Buffer };

const HEADER_SIZE = 24;
const CAS_AT = 16;
const OP = { get: 0x00, set: 0x01, add: 0x02, delete: 0x04, logIn: 0x21 };
const OK = 0;
const AUTH_FAILED = 0x20;
// These statuses mean not found, exists, too large and not stored. Any other status but OK is a server error.
const DECLINED = [1, 2, 3, 5];
// memcached reads a longer expiry as a Unix time.
const MAX_RELATIVE_EXPIRY = 2_592_000;

/**
 * One connection, of no more use after any error. memjs only writes and parses the packets. Its own connections
 * resend writes, leave requests pending at a close, and after reconnecting answer with another key's bytes.
 */
export class MemcachedConnection {
  /** Settles when the handshake is over. */
  readonly ready: Promise<unknown>;
  readonly #socket: Socket;
  readonly #pending = new Map<number, { resolve(reply: Message): void; reject(error: Error): void }>();
  #sequence: number;
  #unread: Buffer = Buffer.alloc(0);

  constructor(address: Address, login: MemcachedLogin, options: object, sequence = 0) {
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
    const logIn = (): unknown => value && this.#ask({ opcode: OP.logIn, key: 'PLAIN', value });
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

/**
 * memcached counts whole seconds and may expire one early. Its TTL only frees memory: the envelope has the
 * exact expiry.
 */
function storeRequest(opcode: number, key: string, value: Buffer, ttl: number): MemcachedRequest {
  const seconds = Math.ceil(ttl / 1000) + 1;
  const extras = Buffer.alloc(8);
  extras.writeUInt32BE(seconds > MAX_RELATIVE_EXPIRY ? 0 : seconds, 4);
  return { opcode, key, extras, value: envelop(value, ttl) };
}

/** One memcached server. A cache over several has one of these for each. */
export class MemcachedBackend implements Backend {
  // Half the default item limit: receiving a value takes quadratic time.
  readonly maxValueSize = 500_000;
  readonly #connect: () => MemcachedConnection;
  readonly #handshakes: Handshakes;
  #connection: MemcachedConnection | undefined;

  constructor(address: Address, login: MemcachedLogin, options: object, limits: TimeLimits) {
    this.#handshakes = new Handshakes(limits);
    this.#connect = () => new MemcachedConnection(address, login, options);
  }

  async getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    if (keys.length === 0) return [];
    const replies = await this.#send(keys.map((key) => ({ opcode: OP.get, key })));
    return replies.map((reply) => unwrap(reply?.val));
  }

  set(key: string, value: Buffer, ttl: number): Promise<boolean> {
    return this.#succeeds(storeRequest(OP.set, key, value, ttl));
  }

  async swap(
    key: string,
    expected: Buffer | undefined,
    value: Buffer | undefined,
    ttl: number,
  ): Promise<boolean> {
    if (!expected && value && (await this.#succeeds(storeRequest(OP.add, key, value, ttl)))) return true;
    // An `add` may also have failed on an entry that has expired by its envelope.
    const [current] = await this.#send([{ opcode: OP.get, key }]);
    if (!current || !sameBytes(unwrap(current.val), expected)) return false;
    const { cas } = current.header;
    if (cas.every((byte) => byte === 0)) throw new Error('CAS is off; start memcached without -C');
    const request = value ? storeRequest(OP.set, key, value, ttl) : { opcode: OP.delete, key };
    return this.#succeeds({ ...request, cas });
  }

  async delete(key: string): Promise<boolean> {
    const [before, deleted] = await this.#send([OP.get, OP.delete].map((opcode) => ({ opcode, key })));
    return deleted !== undefined && unwrap(before?.val) !== undefined;
  }

  abandon(): void {
    if (!this.#handshakes.delayedCalls) this.#connection?.destroy(new Error('the connection stalled'));
  }

  close(): Promise<void> {
    this.#connection?.destroy();
    return Promise.resolve();
  }

  async #succeeds(request: MemcachedRequest): Promise<boolean> {
    return (await this.#send([request]))[0] !== undefined;
  }

  #send(requests: MemcachedRequest[]): Promise<(Message | undefined)[]> {
    if (!this.#connection?.usable) {
      const connection = (this.#connection = this.#connect());
      const end = this.#handshakes.begin((error) => connection.destroy(error));
      connection.ready.then(end, end);
    }
    return this.#connection.send(requests);
  }
}
