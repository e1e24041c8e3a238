// One watched database: keeps its catalog current, and turns what was committed into expiries.
import { clearTimeout, noop, setTimeout, tracked, type MaybePromise } from '../common/async';
import { Changes } from './changes';
import { ALL_TABLES, type Catalog } from './effects';
import type { Expiries } from './expiries';
import type { Health } from './health';

/** What a database needs of its watcher. */
interface Watcher {
  readonly expiries: Expiries;
  readonly replicaLag: number | undefined;
  readonly isStopped: boolean;
  healthOf(name: string): Health;
}

export interface CatalogSource<Query> {
  /** For the health figures and errors. It must hold no password. */
  readonly name: string;
  /** Stands in until the catalog is read. Whatever may touch a table must be `unfollowed` in it. */
  readonly blank: Catalog<Query>;
  /** Its queries must go unwatched. A promise must settle, and should keep no process alive. */
  read(): MaybePromise<Catalog<Query>>;
}

const MAX_AGE = 60_000;
const FIRST_RETRY = 500;
// Between two readings, so that a long migration does not keep the server busy with them.
const PAUSE = 50;
// How long an expiry waits for the catalog, before it settles for all tables.
const PATIENCE = 3000;
const MAX_NEW_NAMES = 20;

export class Database<Query> {
  readonly blank: Catalog<Query>;
  /** Absent until it is first read, and if it cannot be read after a change of schema. */
  catalog: Catalog<Query> | undefined;
  readonly #watcher: Watcher;
  readonly #source: CatalogSource<Query>;
  readonly #health: Health;
  #digest: string | undefined;
  /** Resolves when the reading under way has ended, and any expiry that it led to. */
  #reading: Promise<void> | undefined;
  #nextReading: Promise<void> | undefined;
  #dueAt = 0;
  #timer: NodeJS.Timeout | undefined;
  #failures = 0;
  #isClosed = false;
  /** The unknown names that have led to a reading in this minute. */
  readonly #newNames = new Set<string | undefined>();
  /** What was committed while there was no catalog. */
  #backlog: { changes: Changes<Query>; isUncertain: boolean } | undefined;
  #waiting: { reading: Promise<void>; done: Promise<void> } | undefined;
  #isOutdated = false;

  constructor(watcher: Watcher, source: CatalogSource<Query>) {
    this.#watcher = watcher;
    this.#source = source;
    this.#health = watcher.healthOf(source.name);
    this.blank = source.blank;
  }

  get allowsReplicas(): boolean {
    return this.#watcher.replicaLag !== undefined;
  }

  /** Gives the catalog for a query, and sees to it that the catalog is read again within a minute. */
  use(): Catalog<Query> | undefined {
    if (this.#timer) return this.catalog;
    if (performance.now() >= this.#dueAt) this.#readAgain();
    const delay = Math.max(this.#dueAt - performance.now(), PAUSE);
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#readAgain();
    }, delay).unref();
    return this.catalog;
  }

  /** Whether a name that the catalog lacks is worth a reading. None will ever find a temporary table. */
  isNewName(name: string | undefined): boolean {
    if (this.#newNames.has(name) || this.#newNames.size >= MAX_NEW_NAMES) return false;
    this.#newNames.add(name);
    return true;
  }

  /** Expires what was committed. Gives a promise for the writer to wait for, unless there is nothing to do. */
  expire(changes: Changes<Query>, isUncertain: boolean): Promise<void> | undefined {
    this.#isOutdated ||= changes.changesSchema;
    const refreshed = changes.changesSchema ? this.#refresh() : undefined;
    if (this.catalog) changes.readWith(this.catalog);
    else if (changes.hasUnread) {
      this.#backlog ??= { changes: new Changes(), isUncertain };
      this.#backlog.changes.merge(changes);
      this.#backlog.isUncertain ||= isUncertain;
    }
    // While readings fail, nobody waits for the next one.
    const reading = this.#failures === 0 ? (this.#nextReading ?? this.#reading) : undefined;
    const isBlind = !reading && (changes.hasUnreadWrite || (changes.changesSchema && this.#failures > 0));
    const tags = isBlind ? [ALL_TABLES] : changes.tags();
    const expiry = this.#expireTags(tags, isUncertain);
    if (refreshed) return Promise.all([expiry, refreshed]).then(noop);
    // The reading may show that the write has reached more tables.
    if (!reading || !(expiry || changes.hasUnread || changes.changesSchema)) return expiry;
    return Promise.all([expiry, this.#waitFor(reading)]).then(noop);
  }

  /** For a database that can no longer be read, such as a closed file. */
  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  #expireTags(tags: string[], isUncertain = false): Promise<void> | undefined {
    if (tags.length === 0) return undefined;
    const { expiries, isStopped } = this.#watcher;
    return isUncertain && !isStopped ? expiries.expireUncertain(tags) : expiries.expire(tags);
  }

  /** Its timer is also what keeps a script alive until its writes are expired. */
  #waitFor(reading: Promise<void>): Promise<void> {
    if (this.#waiting?.reading === reading) return this.#waiting.done;
    const done = new Promise<void>((resolve) => {
      const timer = setTimeout(() => {
        if (this.#waiting?.reading === reading) this.#waiting = undefined;
        this.#failures ||= 1;
        resolve(this.#expireBlindly());
      }, PATIENCE);
      void reading.then(() => {
        clearTimeout(timer);
        resolve();
      });
    });
    this.#waiting = { reading, done: tracked(done) };
    return this.#waiting.done;
  }

  /** Takes the safe side when the catalog is needed and has not come. */
  #expireBlindly(): Promise<void> | undefined {
    const backlog = this.#backlog;
    const wasInUse = this.#isOutdated && this.catalog !== undefined;
    if (wasInUse) this.catalog = undefined;
    if (!wasInUse && !backlog?.changes.hasUnreadWrite) return undefined;
    if (backlog) backlog.changes.hasUnreadWrite = false;
    return this.#expireTags([ALL_TABLES], backlog?.isUncertain);
  }

  #readAgain(): void {
    if (this.#reading || this.#nextReading) return;
    this.#newNames.clear();
    void this.#read();
  }

  /** Asks for a reading that starts no earlier than now. */
  #refresh(): Promise<void> | undefined {
    if (this.#nextReading) return undefined;
    if (!this.#reading) return this.#read();
    this.#nextReading = this.#reading
      .then(() => new Promise((resolve) => setTimeout(resolve, PAUSE).unref()))
      .then(() => {
        this.#nextReading = undefined;
        return this.#read() ?? this.#reading;
      });
    return undefined;
  }

  /** Starts a reading. If that ends at once, as on SQLite, this gives the expiry that it led to. */
  #read(): Promise<void> | undefined {
    if (this.#isClosed || this.#watcher.isStopped) return undefined;
    this.#dueAt = performance.now() + MAX_AGE;
    try {
      const catalog = this.#source.read();
      if (!('then' in catalog)) return this.#adopt(catalog);
      this.#reading = catalog
        .then(this.#adopt.bind(this), this.#fail.bind(this))
        .then(() => (this.#reading = undefined));
      return undefined;
    } catch (error) {
      return this.#fail(error);
    }
  }

  #adopt(catalog: Catalog<Query>): Promise<void> | undefined {
    const hasChanged = this.#digest !== undefined && this.#digest !== catalog.digest;
    const backlog = this.#backlog;
    this.catalog = catalog;
    this.#digest = catalog.digest;
    this.#backlog = undefined;
    this.#failures = 0;
    this.#isOutdated = this.#nextReading !== undefined;
    this.#health.succeeded('catalog');
    backlog?.changes.readWith(catalog);
    const tags = hasChanged ? [ALL_TABLES] : (backlog?.changes.tags() ?? []);
    return this.#expireTags(tags, backlog?.isUncertain);
  }

  #fail(error: unknown): Promise<void> | undefined {
    this.#dueAt = performance.now() + Math.min(FIRST_RETRY * 2 ** this.#failures++, MAX_AGE);
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#health.failed('catalog', error);
    return this.#expireBlindly();
  }
}
