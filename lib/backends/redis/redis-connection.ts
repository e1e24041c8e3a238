// The backend for a Redis that is given by its URL: opens, watches and replaces an ioredis client.
import { lookup } from 'node:dns';
import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import type { Redis, RedisOptions } from 'ioredis';
import { noop } from '../../common/async';
import { isReadOnly } from '../backend';
import { Handshakes, loadPeer, type Address, type TimeLimits } from '../connecting';
import { RedisBackend, type RedisClient } from './redis';
import type * as IORedis from 'ioredis';

// The client has to follow Sentinel's failovers. After a planned one the old primary takes writes for ten
// seconds more, and they are lost, so an expiry that it confirms would be undone.
interface Connector {
  connectToSentinel?(address: object, options?: RedisOptions): Redis;
}

/** For a client of our own. The timers of ioredis's retries would keep a script alive. */
const SENTINEL_OPTIONS: RedisOptions = {
  failoverDetector: true,
  sentinelRetryStrategy: () => null,
  sentinelReconnectStrategy: () => null,
};

/** Keeps a client's connections to Sentinels from holding the process open. Tells whether all have ended. */
function watchSentinels(client: Redis): () => boolean {
  // ioredis has no public way to those connections.
  const { connector } = client as unknown as { connector: Connector };
  const connect = connector.connectToSentinel?.bind(connector);
  if (!connect || !client.options.failoverDetector) return () => false;
  const open = new Set<Redis>();
  connector.connectToSentinel = (address, options) => {
    // Otherwise each failed attempt leaves a timer of two seconds, and a store that is down is probed more often.
    const sentinel = connect(address, { ...options, disconnectTimeout: 0 });
    open.add(sentinel);
    sentinel.on('connect', () => sentinel.stream.unref());
    return sentinel.on('error', noop).on('end', () => open.delete(sentinel));
  };
  return () => client.status === 'ready' && open.size === 0;
}

export function warnIfMissingFailovers(client: RedisClient, what: string): void {
  const { sentinels, failoverDetector } = (client as Partial<Redis>).options ?? {};
  if (!sentinels || failoverDetector) return;
  process.emitWarning(
    `${what}: this client stays with the old primary after a planned Sentinel failover, where expiries are lost. ` +
      'Create it with failoverDetector: true.',
    'CacheStoreWarning',
  );
}

export interface RedisTarget {
  nodes: Address[];
  cluster: boolean;
  /** What the URL sets for the connection to each node. */
  fromUrl: IORedis.RedisOptions;
  /** The user's options for the client. */
  options: Record<string, unknown>;
  limits: TimeLimits;
  /** Called when Sentinel has led to another primary, which may lack the last writes. */
  onFailover: () => void;
}

// Fail at once and resend nothing. The next call opens a new client, so no timer outlives a script.
const NO_RETRIES = {
  retryStrategy: null,
  maxRetriesPerRequest: 0,
  autoResendUnfulfilledCommands: false,
  disconnectTimeout: 0,
};

// The shortest time between two attempts to get from a replica to the primary, in milliseconds.
const RECONNECT_PAUSE = 400;

/** One client, and what we know of it. */
interface Link {
  client: IORedis.Redis | IORedis.Cluster;
  handshakes: Handshakes;
  /** Whether it has lost every Sentinel, and so would not hear of a failover. */
  isCutOff?: () => boolean;
  /** Why it could not connect. */
  error?: unknown;
}

/**
 * Sets the TLS server name (SNI), which Node omits by default. A cluster's nodes are mostly known by address,
 * so a certificate may be for the node itself or for a host name in the URL.
 */
function tlsFor(host: string, target: RedisTarget, given: ConnectionOptions): ConnectionOptions {
  const inUrl = target.nodes.flatMap((node) => ('host' in node ? [node.host] : []));
  const names = [host, ...inUrl].filter((name) => name !== '' && !isIP(name));
  if (given.servername !== undefined || names.length === 0) return given;
  const checks: ConnectionOptions['checkServerIdentity'] = (_, certificate) => {
    const errors = [...names, host].map((name) => checkServerIdentity(name, certificate));
    return errors.includes(undefined) ? undefined : errors[0];
  };
  return { servername: names[0], ...(target.cluster && { checkServerIdentity: checks }), ...given };
}

function createClient(library: typeof IORedis, target: RedisTarget): Link['client'] {
  const { nodes, fromUrl, options, limits } = target;
  const node = { ...NO_RETRIES, ...fromUrl, connectTimeout: limits.connect };
  if (!target.cluster) {
    const all = { ...node, ...SENTINEL_OPTIONS, ...nodes[0], ...options, lazyConnect: true };
    const client = new library.Redis(all);
    // If SELECT fails, disconnect, because ioredis would carry on in database 0.
    return client.on('error', (error: { command?: { name: string } }) => {
      if (error.command?.name === 'select') client.disconnect();
    });
  }
  return new library.Cluster(nodes as IORedis.ClusterNode[], {
    clusterRetryStrategy: () => null,
    // Turn these retries off, because they resend a command that may already have been carried out.
    retryDelayOnFailover: 0,
    retryDelayOnClusterDown: 0,
    // Asking for the slots takes a connection of its own.
    slotsRefreshTimeout: limits.connect,
    dnsLookup: (host, callback) => lookup(host, { family: fromUrl.family ?? 0 }, callback),
    ...options,
    lazyConnect: true,
    redisOptions: { ...node, ...(options.redisOptions as object | undefined) },
  });
}

/** Holds a new client's handshakes to the time limit, and notes why they fail. */
function watch(client: Link['client'], target: RedisTarget): Link {
  const link: Link = { client, handshakes: new Handshakes(target.limits) };
  const note = (error: unknown): void => void (link.error ??= error);
  const limitHandshake = (connection: Link['client']): void => {
    connection.once('connecting', () => {
      const end = link.handshakes.begin((error) => {
        note(error);
        connection.disconnect();
      });
      connection.once('ready', end).once('end', end);
    });
  };
  const watchNode = (node: IORedis.Redis): void => {
    const { host = '', tls } = node.options;
    if (typeof tls === 'object') node.options.tls = tlsFor(host, target, tls);
    // The deadline's timer keeps the process alive during a call; an idle socket should not.
    node.on('connect', () => node.stream.unref());
    // A cluster fetches its slots through a duplicate of a node, and would hide that duplicate's connection error.
    const duplicate: (options?: object) => IORedis.Redis = node.duplicate.bind(node);
    Object.assign(node, { duplicate: (options?: object) => duplicate(options).on('error', note) });
    limitHandshake(node);
  };
  client.on('error', note);
  if (target.cluster) limitHandshake(client.on('node error', note).on('+node', watchNode));
  else watchNode(client as IORedis.Redis);
  return link;
}

/** Redis through a client that we own: opened on use, and replaced when it has ended. */
export class OwnRedisBackend extends RedisBackend {
  readonly #library = loadPeer('ioredis', 'a Redis cache') as typeof IORedis;
  readonly #target: RedisTarget;
  #link: Link | undefined;
  #successor: Link | undefined;
  #nextReconnect = 0;
  /** The address that Sentinel last led to. */
  #primary: string | undefined;

  constructor(target: RedisTarget) {
    super(() => this.#client());
    this.#target = target;
  }

  abandon(): void {
    if (!this.#link?.handshakes.delayedCalls) void this.close();
  }

  close(): Promise<void> {
    for (const link of [this.#link, this.#successor]) link?.client.disconnect();
    this.#link = this.#successor = undefined;
    return Promise.resolve();
  }

  /** ioredis reports why it could not connect only as an event. */
  protected override failed(error: unknown): unknown {
    if (isReadOnly(error)) this.#reconnect();
    return this.#link?.client.status === 'ready' ? error : this.#link?.error;
  }

  #client(): Link['client'] {
    if (!this.#link || this.#link.client.status === 'end') this.#link = this.#open();
    else if (this.#link.isCutOff?.()) this.#reconnect();
    return this.#link.client;
  }

  /** After a failover the address may lead to the new primary. The old client serves reads until then. */
  #reconnect(): void {
    const isConnecting = this.#successor && this.#successor.client.status !== 'end';
    if (!this.#link || isConnecting || performance.now() < this.#nextReconnect) return;
    this.#nextReconnect = performance.now() + RECONNECT_PAUSE;
    const successor = (this.#successor = this.#open());
    successor.client.once('ready', () => {
      if (this.#successor !== successor) return;
      const old = this.#link?.client;
      [this.#link, this.#successor] = [successor, undefined];
      setTimeout(() => old?.disconnect(), this.#target.limits.deadline).unref();
    });
  }

  #open(): Link {
    const { cluster, options } = this.#target;
    const link = watch(createClient(this.#library, this.#target), this.#target);
    if (options.sentinels && !cluster) this.#followFailovers(link, link.client as IORedis.Redis);
    link.client.connect().catch(noop);
    return link;
  }

  #followFailovers(link: Link, client: IORedis.Redis): void {
    link.isCutOff = watchSentinels(client);
    // An idle process must notice too, as it may be the only one that knew the old primary.
    client.once('ready', () => client.once('end', () => this.#link === link && this.#reconnect()));
    client.once('connect', () => {
      const { remoteAddress, remotePort } = client.stream;
      if (remoteAddress === undefined) return;
      const before = this.#primary;
      this.#primary = `${remoteAddress}:${remotePort}`;
      if (before === undefined || before === this.#primary) return;
      // The calls that wait for a connection could read what was expired, so they fail.
      void this.close();
      this.#target.onFailover();
    });
  }
}
