// Finds other programs' writes, by comparing PostgreSQL's counters for each table with those last seen.
import { tableTag } from '../../cache/expiry/names';
import { clearTimeout, setTimeout } from '../../common/async';
import { ALL_TABLES } from '../effects';
import type { Health } from '../health';
import type { Watcher } from '../watcher';
import type { OwnConnection } from './own-connection';

interface Server {
  counts: boolean;
  started: string;
}

interface Counters {
  id: string;
  /** The table, and the partitioned table that it belongs to. */
  names: string[];
  columns: string[] | null;
  updated: string;
  others: string;
}

const SERVER = `select set_config('jit', 'off', true),
  pg_catalog.current_setting('track_counts')::bool as counts,
  extract(epoch from pg_catalog.pg_postmaster_start_time())::text as started`;

const COLUMNS = `(select pg_catalog.json_agg(lower(attname)) from pg_catalog.pg_attribute
  where attrelid = c.oid and attnum > 0 and not attisdropped)`;

// A truncated or refreshed table gets a new file.
const countersQuery = (withColumns: boolean): string => `
select c.oid::text as id,
  pg_catalog.json_build_array(lower(c.relname), lower(coalesce(root.relname, c.relname))) as names,
  ${withColumns ? COLUMNS : 'null'} as columns,
  pg_catalog.pg_stat_get_tuples_updated(c.oid)::text as updated,
  concat_ws(' ', pg_catalog.pg_stat_get_tuples_inserted(c.oid), pg_catalog.pg_stat_get_tuples_deleted(c.oid),
    c.relfilenode) as others
from pg_catalog.pg_class c
left join pg_catalog.pg_class root on c.relispartition and root.oid = pg_catalog.pg_partition_root(c.oid)
where c.relkind in ('r', 'm') and c.relpersistence <> 't'
  and c.relnamespace not in ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)`;

export class Poller {
  /** Resolves after the first poll. A page that is stored before it could miss a write. */
  readonly started: Promise<void>;
  readonly #watcher: Watcher;
  readonly #health: Health;
  readonly #connect: () => OwnConnection;
  #connection: OwnConnection | undefined;
  #timer: NodeJS.Timeout | undefined;
  #seen = new Map<string, { names: string[]; state: string }>();
  /** When the server started, which resets its counters after a crash. Null if the first poll failed. */
  #serverStart: string | null | undefined;

  constructor(watcher: Watcher, name: string, connect: () => OwnConnection) {
    this.#watcher = watcher;
    this.#health = watcher.healthOf(name);
    this.#connect = connect;
    watcher.onStop(() => {
      clearTimeout(this.#timer);
      this.#disconnect();
    });
    this.started = this.#poll();
  }

  async #poll(): Promise<void> {
    try {
      const tags = await this.#changedTags((this.#connection ??= this.#connect()));
      if (tags.length > 0) void this.#watcher.expiries.expire(tags);
      this.#health.succeeded('poll');
    } catch (error) {
      this.#serverStart ??= null;
      this.#disconnect();
      if (!this.#watcher.isStopped) this.#health.failed('poll', error);
    }
    if (!this.#watcher.isStopped)
      this.#timer = setTimeout(() => void this.#poll(), this.#watcher.poll).unref();
  }

  async #changedTags({ query }: OwnConnection): Promise<string[]> {
    const results = await query(`${SERVER}; ${countersQuery(this.#watcher.ignoresColumns)}`);
    const [[server], rows] = results.map((result) => result.rows) as [Server[], Counters[]];
    if (!server?.counts) throw new Error('track_counts is off');
    const [before, startBefore] = [this.#seen, this.#serverStart];
    const counted = rows.filter(({ names }) => !names.some((name) => this.#watcher.isIgnored(name)));
    this.#seen = new Map(counted.map((row) => [row.id, { names: row.names, state: this.#stateOf(row) }]));
    this.#serverStart = server.started;
    if (startBefore === undefined) return [];
    if (startBefore !== server.started) return [ALL_TABLES];
    const changed = [...before, ...this.#seen].filter(
      ([id]) => before.get(id)?.state !== this.#seen.get(id)?.state,
    );
    return [...new Set(changed.flatMap(([, { names }]) => names))].map(tableTag);
  }

  // The counter does not tell an update of an ignored column from any other.
  #stateOf({ names, columns, updated, others }: Counters): string {
    const hasIgnored = columns?.some((column) => names.some((name) => this.#watcher.isIgnored(name, column)));
    return `${names.join()} ${others} ${hasIgnored ? '' : updated}`;
  }

  #disconnect(): void {
    this.#connection?.close();
    this.#connection = undefined;
  }
}
