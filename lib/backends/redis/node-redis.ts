// Lets a client of the `redis` package (node-redis) stand in for an ioredis client.
import type { RedisClient } from './redis';

/** The part of a node-redis client, pool, cluster or sentinel that we use. */
export interface NodeRedisClient {
  sendCommand(...args: never[]): Promise<unknown>;
}

type Argument = string | Buffer;

/** What the different kinds of client have, as far as we use it. */
interface Details {
  sendCommand(...args: unknown[]): Promise<unknown>;
  options?: { keyPrefix?: Argument; legacyMode?: boolean };
  _keyPrefix?: Argument;
  masters?: { client?: NodeRedisClient }[];
  nodeClient?(node: unknown): Promise<NodeRedisClient>;
  getMasterNode?: unknown;
}

// Version 4 has the first option, and later ones the second, where 36 is RESP's "$" for a bulk string.
const AS_BYTES = { returnBuffers: true, typeMapping: { 36: Buffer } };
// Where the key is, in the commands that we send with one key.
const KEY_AT: Record<string, number | undefined> = { get: 1, set: 1, del: 1, unlink: 1, eval: 3 };

export function isNodeRedisClient(value: unknown): value is NodeRedisClient {
  return typeof (value as Partial<NodeRedisClient> | null | undefined)?.sendCommand === 'function';
}

/** Whether a client gives its replies to callbacks: version 3, 4 in `legacyMode`, or `legacy()` of a later one. */
export function takesCallbacks(client: NodeRedisClient): boolean {
  const { options, masters = [] } = client as Details;
  const isLegacy = options?.legacyMode || client.constructor?.name === 'RedisLegacyClient';
  return (
    isLegacy || 'send_command' in client || masters.some((node) => node.client && takesCallbacks(node.client))
  );
}

/** Wraps a node-redis client in the calls of ioredis that the Redis backend makes. Text comes back as bytes. */
export function adaptNodeRedis(given: NodeRedisClient): RedisClient {
  const client = given as Details;
  const isCluster = typeof client.nodeClient === 'function';
  // node-redis leaves its prefix out of a raw command.
  const keyPrefix = String(client._keyPrefix ?? client.options?.keyPrefix ?? '');

  function send(args: Argument[]): Promise<unknown> {
    const at = KEY_AT[args[0] as string];
    if (at) args[at] = keyPrefix + String(args[at]);
    if (isCluster) return client.sendCommand(at && args[at], false, args, AS_BYTES);
    if (client.getMasterNode) return client.sendCommand(false, args, AS_BYTES);
    return client.sendCommand(args, AS_BYTES);
  }

  const masters = (): Promise<RedisClient[]> =>
    Promise.all((client.masters ?? []).map(async (node) => adaptNodeRedis(await client.nodeClient!(node))));

  const adapted: RedisClient = {
    isCluster,
    getBuffer: (key) => send(['get', key]) as Promise<Buffer | null>,
    mgetBuffer: (keys) => send(['mget', ...keys.map((key) => keyPrefix + key)]) as Promise<(Buffer | null)[]>,
    call: (...args) => send(args.map((arg) => (typeof arg === 'number' ? String(arg) : arg))),
  };
  return Object.assign(adapted, { options: { keyPrefix } }, isCluster && { nodes: masters });
}
