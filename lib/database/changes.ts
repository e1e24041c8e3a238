// What some statements have changed, and a transaction that holds such changes until it ends.
import { tableTag } from '../cache/expiry/names';
import { ALL_TABLES, isWrite, type Catalog, type Effects } from './effects';

// Past each of these limits, detail is given up, and more is expired.
const MAX_TAGS = 500;
const MAX_UNREAD = 200;
const MAX_SAVEPOINTS = 100;

export class Changes<Query> {
  changesSchema = false;
  /** One of the unread queries is a write on its face. The others may be, through a function. */
  hasUnreadWrite = false;
  #all = false;
  readonly #tables = new Set<string>();
  #tags: Set<string> | undefined = new Set();
  /** Queries that ran before the catalog was read. */
  readonly #unread = new Set<Query>();

  get hasUnread(): boolean {
    return this.#unread.size > 0;
  }

  add({ writes = [], writeTags, writesAll }: Effects): void {
    if (writesAll) this.#all = true;
    for (const table of writes) this.#tables.add(table);
    this.#addTags(writeTags ?? writes.map(tableTag));
  }

  addUnread(query: Query, effects: Effects): void {
    if (isWrite(effects)) this.hasUnreadWrite = true;
    this.#keep(query);
  }

  merge(other: Changes<Query>): void {
    this.#all ||= other.#all;
    this.changesSchema ||= other.changesSchema;
    this.hasUnreadWrite ||= other.hasUnreadWrite;
    for (const table of other.#tables) this.#tables.add(table);
    if (other.#tags) this.#addTags(other.#tags);
    else this.#tags = undefined;
    for (const query of other.#unread) this.#keep(query);
  }

  /** Works out what the unread queries did. */
  readWith(catalog: Catalog<Query>): void {
    for (const query of this.#unread) for (const effects of catalog.effectsOf(query)) this.add(effects);
    this.#unread.clear();
    this.hasUnreadWrite = false;
  }

  mayInclude(table: string): boolean {
    return this.#all || this.hasUnread || this.#tables.has(table);
  }

  tags(): string[] {
    const tags = this.#tags ? [...this.#tags] : [...this.#tables].map(tableTag);
    return this.#all ? [ALL_TABLES, ...tags] : tags;
  }

  #addTags(tags: Iterable<string>): void {
    if (!this.#tags) return;
    for (const tag of tags) this.#tags.add(tag);
    if (this.#tags.size > MAX_TAGS) this.#tags = undefined;
  }

  #keep(query: Query): void {
    if (this.#unread.size < MAX_UNREAD) this.#unread.add(query);
    else if (!this.#unread.has(query)) this.#all = true;
  }
}

export class Transaction<Query> {
  /** What was changed before the first savepoint. */
  readonly base = new Changes<Query>();
  readonly #savepoints: { name: string; changes: Changes<Query> }[] = [];

  constructor(
    readonly began: number,
    /** Whether all its reads see the data of one moment. */
    public isSnapshot: boolean,
  ) {}

  /** Where the next change goes. */
  get current(): Changes<Query> {
    return this.#savepoints.at(-1)?.changes ?? this.base;
  }

  mayHaveWritten(table: string): boolean {
    return this.base.mayInclude(table) || this.#savepoints.some(({ changes }) => changes.mayInclude(table));
  }

  savepoint(name: string): void {
    this.#savepoints.push({ name, changes: new Changes() });
    if (this.#savepoints.length > MAX_SAVEPOINTS) this.base.merge(this.#savepoints.shift()!.changes);
  }

  release(name: string): void {
    for (const { changes } of this.#removeFrom(name)) this.current.merge(changes);
  }

  rollBackTo(name: string): void {
    const undone = this.#removeFrom(name);
    if (undone.length > 0) this.savepoint(name);
    this.base.changesSchema ||= undone.some(({ changes }) => changes.changesSchema);
  }

  /** Forgets the savepoints, so that a rollback to one of them undoes nothing. Gives all the changes. */
  flatten(): Changes<Query> {
    for (const { changes } of this.#savepoints.splice(0)) this.base.merge(changes);
    return this.base;
  }

  #removeFrom(name: string): { changes: Changes<Query> }[] {
    const index = this.#savepoints.findLastIndex((savepoint) => savepoint.name === name);
    return index === -1 ? [] : this.#savepoints.splice(index);
  }
}
