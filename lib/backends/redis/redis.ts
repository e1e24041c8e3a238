// The backend for Redis: the commands that it sends, on any client.
import { messageOf } from '../../common/errors';
import type { Backend } from '../backend';

/** The part of an ioredis `Redis` or `Cluster` that we use. */
export interface RedisClient {
  getBuffer(key: string): Promise<Buffer | null>;
  mgetBuffer(keys: string[]): Promise<(Buffer | null)[]>;
  call(command: string, ...args: (string | Buffer | number)[]): Promise<unknown>;
  isCluster?: boolean;
}

interface ClientDetails {
  options?: { keyPrefix?: string };
  nodes?(role: 'master'): RedisClient[] | Promise<RedisClient[]>;
}

export function isRedisClient(value: unknown): value is RedisClient {
  return typeof (value as Partial<RedisClient> | null | undefined)?.getBuffer === 'function';
}

const SWAP = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if #ARGV == 1 then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], unpack(ARGV, 2)) end
return 1`;

const expiry = (ttl: number): (string | number)[] => (ttl === Infinity ? [] : ['PX', ttl]);

/** Redis or Valkey, alone or as a cluster. */
export class RedisBackend implements Backend {
  readonly #client: () => RedisClient;
  /** The server is in cluster mode, though the client is a plain one. That works while there is one shard. */
  #hasSlots = false;

  constructor(client: () => RedisClient) {
    this.#client = client;
  }

  async getMany(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
    if (keys.length === 0) return [];
    const values = await this.#use(async (client) => {
      try {
        if (!client.isCluster && !this.#hasSlots) return await client.mgetBuffer([...keys]);
      } catch (error) {
        if (!/\bCROSSSLOT\b/.test(messageOf(error))) throw error;
        this.#hasSlots = true;
      }
      // One MGET cannot span slots; separate GETs still travel side by side.
      return Promise.all(keys.map((key) => client.getBuffer(key)));
    });
    return values.map((value) => value ?? undefined);
  }

  set(key: string, value: Buffer, ttl: number): Promise<boolean> {
    return this.#change('set', key, value, ...expiry(ttl));
  }

  swap(key: string, expected: Buffer | undefined, value: Buffer | undefined, ttl: number): Promise<boolean> {
    const stored = value ? [value, ...expiry(ttl)] : [];
    if (!expected) return this.#change('set', key, ...stored, 'NX');
    return this.#change('eval', SWAP, 1, key, expected, ...stored);
  }

  delete(key: string): Promise<boolean> {
    return this.#change('del', key);
  }

  async clear(namespace: string): Promise<void> {
    await this.#onEachPrimary(async (node, client) => {
      // A client adds its own prefix to keys, but not to a pattern.
      const own = (client as ClientDetails).options?.keyPrefix ?? '';
      const match = ['MATCH', `${(own + namespace).replace(/[\\*?[\]]/g, '\\$&')}*`, 'COUNT', 1000];
      let cursor = '0';
      do {
        const [next, keys] = (await node.call('scan', cursor, ...match)) as [unknown, unknown[]];
        await Promise.all(keys.map((key) => client.call('unlink', String(key).slice(own.length))));
        cursor = String(next);
      } while (cursor !== '0');
    });
  }

  /** What each primary answers to `INFO memory`. */
  memoryInfo(): Promise<string[]> {
    return this.#onEachPrimary(async (node) => String(await node.call('info', 'memory')));
  }

  /** Hears of each failure, and may give the cause behind it. */
  protected failed?(error: unknown): unknown;

  #onEachPrimary<T>(work: (node: RedisClient, client: RedisClient) => Promise<T>): Promise<T[]> {
    return this.#use(async (client) => {
      // A cluster lists its nodes only once it has connected.
      await client.call('ping');
      const nodes = (await (client as ClientDetails).nodes?.('master')) ?? [client];
      return Promise.all(nodes.map((node) => work(node, client)));
    });
  }

  /** Whether the command has changed its key. */
  async #change(command: string, ...args: (string | Buffer | number)[]): Promise<boolean> {
    const reply = await this.#use((client) => client.call(command, ...args));
    return ['OK', '1'].includes(String(reply));
  }

  async #use<T>(work: (client: RedisClient) => Promise<T>): Promise<T> {
    try {
      return await work(this.#client());
    } catch (error) {
      if (messageOf(error).startsWith('MOVED ')) {
        const problem = 'the server is one of several in a cluster; use redis+cluster:// or a cluster client';
        throw new Error(problem, { cause: error });
      }
      throw this.failed?.(error) ?? error;
    }
  }
}
