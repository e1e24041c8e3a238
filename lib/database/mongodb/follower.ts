// Follows the commands of one copy of the driver: their databases, transactions, cursors and outcomes.
import { LRUCache } from 'lru-cache';
import { ownScope } from '../../cache/expiry/tag-scope';
import type { CatalogSource, Database } from '../database';
import { Session, type Result } from '../session';
import type { Watcher } from '../watcher';
import { MongoCatalog, tableFor } from './catalog';
import { changedNothing, readCommand, unknownCommand, type Command, type Write } from './commands';
import { listCollections, type CommandOptions, type Connection, type Internals } from './driver';
import { fieldsOf, type Document } from './filters';

/** Takes the outcome of a command. */
export interface Ending {
  replied: (reply: Document) => void;
  failed: (error: unknown) => void;
}

/** The server keeps these databases itself. */
const SYSTEM_DATABASES = ['admin', 'config', 'local'];
/** The server's codes for timeouts, lost connections and elections, after which a write may still land. */
const UNCERTAIN_CODES = [6, 7, 50, 89, 91, 189, 262, 9001, 11_600, 11_602];
const MAX_MISSING = 1000;
const MAX_CURSORS = 10_000;

const BEGIN: Command = { reads: [], writes: [], control: { kind: 'begin', snapshot: true } };
const LOST_CURSOR: Command = { reads: [], writes: [], unfollowable: 'getMore' };

const writes = (command: Command): boolean => command.writes.length > 0 || command.writesAll === true;

const cursorKey = ({ address }: Connection, id: unknown): string => `${address} ${String(id)}`;

export class Follower {
  readonly #watcher: Watcher;
  readonly #internals: Internals;
  /** How the app last connected to each database, as its credentials may change. */
  readonly #connectionOptions = new Map<string, object | undefined>();
  readonly #transactions = new WeakMap<object, Session<Command>>();
  readonly #cursors = new LRUCache<string, { command: Command; began: number }>({ max: MAX_CURSORS });

  constructor(watcher: Watcher, internals: Internals) {
    this.#watcher = watcher;
    this.#internals = internals;
  }

  /** Call this in the app's async context, just before a command is sent. */
  start(connection: Connection, db: string, sent: Document, options: CommandOptions): Ending | undefined {
    const cursor = sent.getMore ? this.#cursors.get(cursorKey(connection, sent.getMore)) : undefined;
    const command = sent.getMore ? (cursor?.command ?? LOST_CURSOR) : this.#read(sent);
    // Handshakes and heartbeats have no session.
    if (!command && !options.session) return undefined;
    const database = this.#databaseOf(connection, command?.database ?? db);
    const transaction = this.#transactionOf(options, command, database);
    // Mongoose's `createIndexes` at the start gets the catalog read before the first page needs it.
    if (!command) return void database.use();

    const began = performance.now();
    const isOld = cursor
      ? cursor.began < (ownScope()?.began ?? 0)
      : Boolean(fieldsOf(sent.readConcern).atClusterTime) && !writes(command);
    // A transaction of unknown age is how the core knows a read of old data.
    const session = isOld || !transaction ? new Session(database, { inTransaction: isOld }) : transaction;
    const fromReplica = command.lags || (!writes(command) && !transaction && mayLag(sent, options));
    const call = session.start(command, { database, fromReplica });
    return {
      replied: (reply) => {
        if (sent.find || sent.aggregate)
          this.#keepCursor(connection, reply, { ...command, lags: fromReplica }, began);
        call.end(resultOfReply(command, sent, options, reply));
      },
      failed: (error) => call.end(resultOfError(command, error)),
    };
  }

  #read(sent: Document): Command | undefined {
    let command;
    try {
      command = readCommand(sent);
    } catch {
      // Such as a filter that contains itself. The driver has its own error for that.
      return unknownCommand();
    }
    return command && { ...command, writes: command.writes.filter((write) => !this.#isIgnored(write)) };
  }

  #isIgnored({ collection, fields }: Write): boolean {
    const table = tableFor(collection);
    // To ignore `stats` is to ignore `stats.views` too.
    const isIgnoredField = (path: string): boolean =>
      path
        .toLowerCase()
        .split('.')
        .some((_, index, parts) => this.#watcher.isIgnored(table, parts.slice(0, index + 1).join('.')));
    return this.#watcher.isIgnored(table) || fields?.every(isIgnoredField) === true;
  }

  #keepCursor(connection: Connection, reply: Document, command: Command, began: number): void {
    // The driver's own commands get a reply that is parsed on demand, and has the id at its top.
    const id = reply.id ?? fieldsOf(reply.cursor).id ?? 0;
    if (Number(id) !== 0)
      this.#cursors.set(cursorKey(connection, id), { command: { ...command, writes: [] }, began });
  }

  /** A snapshot session counts as a transaction that never ends. It cannot write. */
  #transactionOf(
    { session }: CommandOptions,
    command: Command | undefined,
    database: Database<Command>,
  ): Session<Command> | undefined {
    // A commit may be sent again after the driver has closed the transaction.
    if (!session || !(session.snapshotEnabled || session.inTransaction() || command?.control))
      return undefined;
    const key = session.snapshotEnabled ? session : session.transaction;
    let transaction = this.#transactions.get(key);
    if (transaction) return transaction;
    const isNew = session.snapshotEnabled
      ? !session.snapshotTime
      : session.transaction.state === 'STARTING_TRANSACTION';
    transaction = new Session(database, { inTransaction: !isNew });
    if (isNew) transaction.start(BEGIN).end({ outcome: 'done' });
    this.#transactions.set(key, transaction);
    return transaction;
  }

  #databaseOf(connection: Connection, db: string): Database<Command> {
    const name = `mongodb://${connection.address}/${db}`;
    this.#connectionOptions.set(name, connection.authContext?.options);
    return this.#watcher.database(name, () => this.#catalogSource(name, db));
  }

  #catalogSource(name: string, database: string): CatalogSource<Command> {
    const missing = new Set<string>();
    const isSystem = SYSTEM_DATABASES.includes(database);
    const noteMissing = (collection: string): void => {
      if (missing.size >= MAX_MISSING) missing.clear();
      missing.add(collection);
    };
    const context = { database, isIgnored: this.#watcher.isIgnored, noteMissing };
    const blank = new MongoCatalog(context, []);
    const read = async (): Promise<MongoCatalog> => {
      // What is still missing from a list that was asked for later is an empty collection, and no view.
      const empty = [...missing].map((collection) => ({ name: collection }));
      const found = await listCollections(this.#internals, this.#connectionOptions.get(name), database);
      return new MongoCatalog(context, [...empty, ...found]);
    };
    return { name, blank, read: isSystem ? () => blank : read };
  }
}

/** Whether a read may be answered with data that is older than the last acknowledged write. */
function mayLag(sent: Document, { readPreference, directConnection, session }: CommandOptions): boolean {
  const mode = typeof readPreference === 'object' ? readPreference?.mode : readPreference;
  const servers = [...(session?.client?.topology?.description.servers.values() ?? [])];
  if (servers[0]?.type === 'Standalone') return false;
  if ((mode ?? 'primary') !== 'primary') return true;
  if (directConnection && servers.some(({ type }) => type === 'RSSecondary')) return true;
  // A write to fewer than a majority is acknowledged before such a read can see it.
  const { level } = fieldsOf(sent.readConcern);
  return level === 'majority' && typeof session?.client?.writeConcern?.w === 'number';
}

function resultOfReply(command: Command, sent: Document, options: CommandOptions, reply: Document): Result {
  if (!writes(command) && !command.control) return { outcome: 'done' };
  const fields = (reply as { toObject?(): Document }).toObject?.() ?? reply;
  const w = fieldsOf(sent.writeConcern).w ?? options.writeConcern?.w;
  if (w === 0 || fields.writeConcernError) return { outcome: 'unknown' };
  return { outcome: 'done', changedRows: changedNothing(sent, fields) ? 0 : undefined };
}

function resultOfError(command: Command, error: unknown): Result {
  const { name, code } = Object(error) as { name?: string; code?: unknown };
  if (name !== 'MongoServerError' || UNCERTAIN_CODES.includes(Number(code))) return { outcome: 'unknown' };
  // A write that fails keeps what it has changed so far.
  return { outcome: writes(command) ? 'done' : 'failed' };
}
