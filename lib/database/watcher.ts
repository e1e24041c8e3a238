// One call of `watchDatabase`: its settings, and the tools with which an adapter hooks into a driver.
import { AsyncResource } from 'node:async_hooks';
import { storeTables } from '../backends/sql/sql';
import { ownScope } from '../cache/expiry/tag-scope';
import { getOrInsert } from '../common/state';
import { nameMatcher } from '../http/fields';
import { Database, type CatalogSource } from './database';
import { Expiries } from './expiries';
import { Health } from './health';

export interface Adapter {
  /** The driver's package. */
  readonly name: string;
  readonly canPoll?: boolean;
  /** To find other copies: the path of the package's main file, and what all the exports of one copy share. */
  readonly copies?: { readonly file: RegExp; identify(module: object): unknown };
  matches(module: object): boolean;
  watch(module: object, watcher: Watcher): void;
}

export interface Settings {
  ignore: readonly string[];
  /** Milliseconds. */
  replicaLag: number | undefined;
  poll: number | undefined;
}

export type Method<This = unknown> = (this: This, ...args: unknown[]) => unknown;

/** Makes a callback run in the async context of this call, and not in that of whoever frees the connection. */
export function bindToCaller<This>(callback: Method<This>): Method<This> {
  // `AsyncResource.bind` does the same, at several times the cost.
  const context = new AsyncResource('cachepage');
  return function (...args) {
    return context.runInAsyncScope(callback, this, ...args);
  };
}

/** Call this in the app's context when it cannot get a connection. Its page may well be an error page. */
export function noteNoConnection(): void {
  ownScope()?.refuse('query-failed', 'no connection', true);
}

/** For a callback whose first argument is an error that leaves the caller without its data. */
export function notingFailure(callback: unknown): unknown {
  if (typeof callback !== 'function') return callback;
  return bindToCaller(function (...results) {
    if (results[0]) noteNoConnection();
    return (callback as Method).apply(this, results);
  });
}

export class Watcher {
  readonly replicaLag: number | undefined;
  readonly poll: number | undefined;
  readonly expiries: Expiries;
  readonly ignoresColumns: boolean;
  isStopped = false;
  readonly #driver: string;
  readonly #isIgnoredTable: (name: string) => boolean;
  readonly #isIgnoredColumn: (name: string) => boolean;
  readonly #databases = new Map<string, object>();
  readonly #health = new Map<string, Health>();
  readonly #endings: (() => void)[] = [];

  constructor(driver: string, { ignore, replicaLag, poll }: Settings) {
    const names = ignore.map((name) => name.toLowerCase());
    const columns = names.filter((name) => name.includes('.'));
    this.#driver = driver;
    this.#isIgnoredTable = nameMatcher(names.filter((name) => !name.includes('.')));
    this.#isIgnoredColumn = nameMatcher(columns);
    this.ignoresColumns = columns.length > 0;
    this.replicaLag = replicaLag;
    this.poll = poll;
    this.expiries = new Expiries({ replicaLag });
  }

  /** Whether a table or function does not count, or else one column of the table. Names are in lower case. */
  readonly isIgnored = (name: string, column?: string): boolean => {
    if (this.#isIgnoredTable(name) || storeTables.has(name)) return true;
    if (column !== undefined) return this.#isIgnoredColumn(`${name}.${column}`);
    // The name of a MongoDB collection may have a dot in it.
    return name.includes('.') && this.#isIgnoredColumn(name);
  };

  /** The database of this key. Where one belongs to a single handle, use `new Database` instead. */
  database<Query>(key: string, describe: () => CatalogSource<Query>): Database<Query> {
    return getOrInsert(this.#databases, key, () => new Database(this, describe())) as Database<Query>;
  }

  healthOf(name: string): Health {
    return getOrInsert(this.#health, name, () => new Health(name));
  }

  /** Replaces a method until the watch stops. It throws if the driver has no such method. */
  patch<This>(
    target: object | undefined,
    name: string,
    wrap: (original: Method<This>) => Method<This>,
  ): void {
    const methods = target as Record<string, Method<This> | undefined> | undefined;
    const original = methods?.[name];
    if (!methods || typeof original !== 'function') throw this.unsupported(`the method "${name}"`);
    const wasOwn = Object.hasOwn(methods, name);
    let current = wrap(original);
    const hook: Method<This> = function (...args) {
      return current.apply(this, args);
    };
    Object.defineProperty(methods, name, { value: hook, writable: true, configurable: true });
    this.onStop(() => {
      // A tracing tool may have wrapped the hook since, and then it has to stay.
      current = original;
      if (methods[name] !== hook) return;
      if (wasOwn) methods[name] = original;
      else delete methods[name];
    });
  }

  unsupported(missing: string): TypeError {
    return new TypeError(
      `watchDatabase: this version of ${this.#driver} cannot be watched, as it lacks ${missing}`,
    );
  }

  onStop(end: () => void): void {
    this.#endings.push(end);
  }

  stop(): void {
    if (this.isStopped) return;
    this.isStopped = true;
    for (const end of this.#endings.splice(0).reverse()) end();
    this.expiries.stop();
  }
}
