import type * as IORedis from 'ioredis';
import { loadPeer } from './peer';
import type { RedisClient, RedisSource } from './redis';

export interface RedisTarget {
  nodes: ({ host: string; port: number } | { path: string })[];
  cluster: boolean;
  tls: boolean;
  db: number;
  username?: string | undefined;
  password?: string | undefined;
}

// Fail at once and resend nothing. The next call opens a new client, so no timer outlives a script.
const NO_RETRIES = {
  retryStrategy: null,
  maxRetriesPerRequest: 0,
  autoResendUnfulfilledCommands: false,
  disconnectTimeout: 0,
};

/** The deadline's timer keeps the process alive during a call; an idle socket should not. */
function unrefWhenConnected(node: IORedis.Redis): void {
  node.on('connect', () => node.stream.unref());
}

/** An ioredis client that we own: opened on use, and replaced when it has ended. */
export class RedisConnection implements RedisSource {
  readonly #library = loadPeer('ioredis', 'a Redis cache') as typeof IORedis;
  readonly #target: RedisTarget;
  readonly #options: Record<string, unknown>;
  #client: IORedis.Redis | IORedis.Cluster | undefined;
  #lastError: unknown;

  constructor(target: RedisTarget, options: Record<string, unknown>) {
    this.#target = target;
    this.#options = options;
  }

  client(): RedisClient {
    if (!this.#client || this.#client.status === 'end') {
      this.#lastError = undefined;
      this.#client = this.#target.cluster ? this.#openCluster() : this.#openServer();
      this.#client.on('error', (error) => (this.#lastError ??= error));
    }
    return this.#client;
  }

  explain(error: unknown): unknown {
    return this.#client?.status === 'ready' ? error : this.#lastError;
  }

  drop(): void {
    this.#client?.disconnect();
    this.#client = undefined;
  }

  #nodeOptions(): IORedis.RedisOptions {
    const { username, password, tls } = this.#target;
    return { ...NO_RETRIES, username, password, ...(tls && { tls: {} }) };
  }

  #openServer(): IORedis.Redis {
    const { nodes, db } = this.#target;
    const client = new this.#library.Redis({ ...this.#nodeOptions(), ...nodes[0], db, ...this.#options });
    unrefWhenConnected(client);
    // ioredis would carry on in database 0.
    client.on('error', (error: { command?: { name: string } }) => {
      if (error.command?.name === 'select') client.disconnect();
    });
    return client;
  }

  #openCluster(): IORedis.Cluster {
    const cluster = new this.#library.Cluster(this.#target.nodes as IORedis.ClusterNode[], {
      clusterRetryStrategy: () => null,
      // These retries resend a command that may have been carried out.
      retryDelayOnFailover: 0,
      retryDelayOnClusterDown: 0,
      lazyConnect: true,
      ...this.#options,
      redisOptions: { ...this.#nodeOptions(), ...(this.#options.redisOptions as object | undefined) },
    });
    return cluster.on('+node', unrefWhenConnected);
  }
}
