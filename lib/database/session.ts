// Follows the queries of one connection: tells each caller what it read, and expires what is committed.
import { tableTag } from '../cache/expiry/names';
import { holdResponse } from '../cache/expiry/request-scope';
import { ownScope, type TagScope } from '../cache/expiry/tag-scope';
import { Changes, Transaction } from './changes';
import type { Database } from './database';
import { ALL_TABLES, isWrite, type Effects } from './effects';
import type { Control } from './sql/effects';

export interface Result {
  /** `failed` is the server's own refusal. After `unknown`, such as a timeout, the query may yet take effect. */
  outcome: 'done' | 'failed' | 'unknown';
  changedRows?: number;
  /** The driver's word on whether a transaction is open now. It overrides what the statements said. */
  inTransaction?: boolean;
  /** The server has answered a commit with a rollback. */
  rolledBack?: boolean;
}

/** A query that is under way. */
export interface Call {
  /** Call this before the app gets the result, and in the order in which the queries ran. Only the first call counts. */
  end(result: Result): void;
}

interface Run<Query> {
  readonly caller: TagScope | undefined;
  readonly database: Database<Query>;
  readonly statements: readonly Effects[];
  readonly query: Query | undefined;
  /** It was made before the catalog was read. */
  readonly isUnread: boolean;
  readonly began: number;
}

const UNREADABLE: readonly Effects[] = [
  { control: { kind: 'unknown' }, writesAll: true, unfollowed: 'a query without text' },
];

const causeOf = (tables: readonly string[] | undefined): string | undefined =>
  tables?.[0] === undefined ? undefined : tableTag(tables[0]);

const onlyReads = (effects: Effects): boolean =>
  !effects.control && !effects.changesSchema && !effects.hasUnknownName && !isWrite(effects);

/** A connection, or whatever else a transaction belongs to. */
export class Session<Query> {
  readonly #database: Database<Query>;
  #transaction: Transaction<Query> | undefined;
  #autocommit = true;
  #snapshotByDefault: boolean | undefined;
  #snapshotNext = false;

  /** With `inTransaction`, one may have begun before the watch, and may have written anything. */
  constructor(database: Database<Query>, { inTransaction = false } = {}) {
    this.#database = database;
    if (!inTransaction) return;
    this.#transaction = new Transaction(-Infinity, true);
    this.#transaction.base.add({ writesAll: true });
  }

  /** Call this in the app's async context, when it makes a query. An `undefined` query may do anything. */
  start(query: Query | undefined, { database = this.#database, fromReplica = false } = {}): Call {
    const caller = ownScope();
    const catalog = database.use();
    const statements = query === undefined ? UNREADABLE : (catalog ?? database.blank).effectsOf(query);
    if (caller) {
      const mayLag = (fromReplica || catalog?.schema?.isReplica === true) && !database.allowsReplicas;
      for (const effects of statements) this.#announce(caller, effects, catalog !== undefined, mayLag);
    }
    const isUnread = !catalog && query !== undefined;
    let run: Run<Query> | undefined = {
      caller,
      database,
      statements,
      query,
      isUnread,
      began: performance.now(),
    };
    return {
      end: (result) => {
        const ended = run;
        run = undefined;
        if (ended) this.#end(ended, result);
      },
    };
  }

  // A response may end before its query does, as with a cursor, so all that is known is said at the start.
  #announce(caller: TagScope, effects: Effects, hasCatalog: boolean, mayLag: boolean): void {
    const { reads = [], unfollowed, couldBeBatch = false } = effects;
    if (unfollowed !== undefined) {
      // What stood where a table must could be any text, even a value, so it is not shown.
      const cause = effects.hasUnknownName ? 'a name that is not in the catalog' : unfollowed;
      caller.refuse('unknown-tables', hasCatalog ? cause : 'the catalog is not read yet', couldBeBatch);
    }
    if (isWrite(effects) || effects.nextval) {
      const { columns = [], writes = [] } = hasCatalog && !effects.hasUnknownName ? effects : {};
      const names = columns.length > 0 ? columns : writes.slice(0, 1);
      for (const name of names) caller.noteWrite(tableTag(name));
      if (names.length === 0) caller.noteWrite(isWrite(effects) ? ALL_TABLES : 'nextval');
    }
    if (reads.length === 0) return;
    caller.add([ALL_TABLES, ...(effects.readTags ?? reads.map(tableTag))], couldBeBatch);
    if (mayLag) caller.refuse('replica-read', causeOf(reads), couldBeBatch);
    this.#checkIsolation(caller, effects);
  }

  #checkIsolation(caller: TagScope, { reads, couldBeBatch }: Effects): void {
    const transaction = this.#transaction;
    if (!transaction) return;
    const isOld = transaction.isSnapshot && transaction.began < caller.began;
    const table = reads?.find((name) => isOld || transaction.mayHaveWritten(name));
    if (table !== undefined) caller.refuse('uncommitted-read', tableTag(table), couldBeBatch);
  }

  #end(run: Run<Query>, result: Result): void {
    const { caller, database, statements } = run;
    const { outcome, inTransaction } = result;
    if (outcome !== 'done') {
      const couldBeBatch = statements.some((effects) => effects.couldBeBatch);
      const known = statements.find((effects) => effects.reads?.length && !effects.hasUnknownName);
      caller?.refuse('query-failed', causeOf(known?.reads), couldBeBatch);
    }
    const isOutside = !this.#transaction && !inTransaction && this.#autocommit;
    if (isOutside && !run.isUnread && statements.every(onlyReads)) return;

    const committed = new Changes<Query>();
    const isSimple = statements.length === 1 && !statements[0]!.control;
    if (inTransaction && isSimple) this.#open(run);
    for (const effects of statements) {
      if (!this.#autocommit) this.#open(run);
      // Queries that were queued ahead of this one have ended since it was made.
      if (caller) this.#checkIsolation(caller, effects);
      this.#record(run, effects, result, committed);
      if (effects.control) this.#control(run, effects.control, result, committed);
    }
    if (inTransaction === false) this.#close(committed);
    else if (inTransaction) this.#open(run);
    // In `insert ...; begin`, PostgreSQL makes the insert a part of the transaction.
    if (statements.length > 1 || statements[0]?.control?.kind === 'unknown')
      this.#transaction?.base.merge(committed);

    const expiry = database.expire(committed, outcome === 'unknown');
    if (expiry && caller) holdResponse(caller, expiry);
  }

  #record(run: Run<Query>, effects: Effects, result: Result, committed: Changes<Query>): void {
    const { outcome } = result;
    const isAlone = run.statements.length === 1;
    const changedNothing = outcome === 'failed' || (outcome === 'done' && result.changedRows === 0);
    if (isAlone && effects.isPlain && changedNothing && !run.isUnread) return;
    const addTo = (changes: Changes<Query>): void => {
      changes.changesSchema ||= effects.changesSchema === true;
      if (!run.isUnread) changes.add(effects);
      else if (!effects.control || isWrite(effects)) changes.addUnread(run.query!, effects);
    };
    addTo(this.#transaction?.current ?? committed);
    // Where it is unclear how far the query got, it is also unclear whether a transaction was open.
    const isUnclear = outcome === 'unknown' || (outcome === 'failed' && !isAlone);
    if (isUnclear || effects.isIrreversible) addTo(committed);
    if (outcome === 'done' && effects.hasUnknownName && !run.isUnread)
      committed.changesSchema ||= run.database.isNewName(effects.unfollowed);
  }

  #control(run: Run<Query>, control: Control, result: Result, committed: Changes<Query>): void {
    const transaction = this.#transaction;
    const isDone = result.outcome === 'done';
    /** For what may or may not have committed: the changes are expired, and also kept. */
    const mayHaveCommitted = (): void => transaction && committed.merge(transaction.flatten());
    switch (control.kind) {
      // In MySQL, a second `begin` commits.
      case 'begin':
        mayHaveCommitted();
        this.#open(run, control.snapshot).isSnapshot ||= control.snapshot === true;
        break;
      case 'unknown':
        mayHaveCommitted();
        this.#open(run);
        break;
      case 'isolation':
        if (control.session && (isDone || control.snapshot)) this.#snapshotByDefault = control.snapshot;
        else if (transaction) transaction.isSnapshot ||= control.snapshot;
        else this.#snapshotNext = control.snapshot;
        break;
      case 'autocommit':
        if (!isDone) return mayHaveCommitted();
        if (control.on && !this.#autocommit) this.#close(committed);
        this.#autocommit = control.on;
        break;
      case 'commit':
      case 'rollback':
        if (!isDone) return control.kind === 'commit' ? mayHaveCommitted() : undefined;
        this.#close(committed, control.kind === 'rollback' || result.rolledBack);
        if (control.chain) this.#open(run, transaction?.isSnapshot);
        break;
      default:
        if (!isDone) transaction?.flatten();
        else if (control.kind === 'release') transaction?.release(control.name);
        else if (control.kind === 'rollback to') transaction?.rollBackTo(control.name);
        // In SQLite, a savepoint begins a transaction.
        else (result.inTransaction ? this.#open(run) : transaction)?.savepoint(control.name);
    }
  }

  #open({ began, database }: Run<Query>, isSnapshot?: boolean): Transaction<Query> {
    if (this.#transaction) return this.#transaction;
    const { catalog } = database;
    const byDefault = this.#snapshotByDefault ?? (!catalog || catalog.schema?.snapshotByDefault === true);
    this.#transaction = new Transaction(began, isSnapshot ?? (this.#snapshotNext || byDefault));
    this.#snapshotNext = false;
    return this.#transaction;
  }

  #close(committed: Changes<Query>, isRolledBack = false): void {
    const changes = this.#transaction?.flatten();
    if (changes && !isRolledBack) committed.merge(changes);
    // A catalog that is read on the app's own connection may have seen what is now undone.
    committed.changesSchema ||= changes?.changesSchema === true;
    this.#transaction = undefined;
  }
}
