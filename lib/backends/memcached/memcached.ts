// The backend for one memcached server, over its binary protocol.
import type { Message } from 'memjs';
import { sameBytes } from '../../common/bytes';
import type { Backend } from '../backend';
import { envelop, unwrap } from '../envelope';
import { Handshakes, type TimeLimits } from '../handshakes';
import {
  MemcachedConnection,
  type MemcachedAddress,
  type MemcachedLogin,
  type MemcachedRequest,
} from './memcached-connection';

const OP = { get: 0x00, set: 0x01, add: 0x02, delete: 0x04 };
// memcached reads a longer expiry as a Unix time.
const MAX_RELATIVE_EXPIRY = 2_592_000;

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
  // Half the default item limit: it takes quadratic time to receive a value.
  readonly maxValueSize = 500_000;
  readonly #connect: () => MemcachedConnection;
  readonly #handshakes: Handshakes;
  #connection: MemcachedConnection | undefined;

  constructor(address: MemcachedAddress, login: MemcachedLogin, options: object, limits: TimeLimits) {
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
