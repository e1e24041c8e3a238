// One reading of a database's collections, which follows a command's reads through views and gives their tags.
import { tableTag } from '../../cache/expiry/names';
import { digest } from '../../common/bytes';
import { tagsOfRead, tagsOfWrite, type Ids } from '../documents';
import type { Catalog, Effects } from '../effects';
import { readPipeline, type Command, type Read } from './commands';
import type { Document } from './filters';

/** An entry of `listCollections`. */
export interface Collection {
  name: string;
  options?: Document;
}

export interface Context {
  readonly database: string;
  isIgnored(table: string): boolean;
  /** Called with a name that the catalog lacks. */
  noteMissing(collection: string): void;
}

export const tableFor = (collection: string): string => collection.toLowerCase();

/** In these, a write can change what a read of another id finds, as by pushing old documents out. */
const hasLooseIds = ({ viewOn, capped, collation, timeseries }: Document = {}): boolean =>
  Boolean(viewOn || capped || collation || timeseries);

/** The ids that a command names in each table. */
class Tables {
  readonly #ids = new Map<string, string[] | undefined>();

  add(table: string, ids: Ids): void {
    const known = this.#ids.has(table) ? this.#ids.get(table) : [];
    known?.push(...(ids ?? []));
    this.#ids.set(table, ids && known);
  }

  names(): string[] {
    return [...this.#ids.keys()];
  }

  tags(tagsOf: (tableTag: string, ids: Ids) => string[]): string[] {
    return [...this.#ids].flatMap(([table, ids]) => tagsOf(tableTag(table), ids));
  }
}

export class MongoCatalog implements Catalog<Command> {
  readonly digest: string;
  readonly #context: Context;
  readonly #options: Map<string, Document | undefined>;
  readonly #views = new Map<string, Command>();

  constructor(context: Context, collections: readonly Collection[]) {
    this.#context = context;
    this.#options = new Map(collections.map(({ name, options }) => [name, options]));
    for (const [name, options] of this.#options) {
      if (!options?.viewOn) continue;
      const view = readPipeline(options.viewOn, options.pipeline);
      if (view.lags) view.unfollowable ??= '$search';
      this.#views.set(name, view);
    }
    // Plain collections are left out, as a first insert creates one, and changes no other page.
    const special = [...this.#options].filter(([, options]) => hasLooseIds(options));
    this.digest = digest(String(special.map((entry) => JSON.stringify(entry)).sort()));
  }

  effectsOf(command: Command): readonly Effects[] {
    const [reads, writes] = [new Tables(), new Tables()];
    const doubts = this.#follow(command, reads, []);
    for (const { collection, ids } of command.writes) writes.add(tableFor(collection), ids);
    const { control, writesAll, couldBeBatch, changesCatalog } = command;
    return [
      {
        reads: reads.names(),
        readTags: reads.tags(tagsOfRead),
        writes: writes.names(),
        writeTags: writes.tags(tagsOfWrite),
        isPlain: true,
        changesSchema: changesCatalog,
        control,
        writesAll,
        couldBeBatch,
        ...doubts,
      },
    ];
  }

  /** Adds what a command or a view reads to `tables`, and says what could not be followed. */
  #follow({ reads, unfollowable }: Command, tables: Tables, views: string[]): Effects {
    const doubts =
      unfollowable && !this.#context.isIgnored(unfollowable.toLowerCase())
        ? [{ unfollowed: unfollowable }]
        : [];
    return Object.assign(
      {},
      ...doubts,
      ...reads.map((read) => this.#followRead(read, tables, views)),
    ) as Effects;
  }

  #followRead({ database, collection, ids }: Read, tables: Tables, views: string[]): Effects {
    const table = tableFor(collection);
    if (this.#context.isIgnored(table) || views.includes(collection)) return {};
    tables.add(table, views.length > 0 || hasLooseIds(this.#options.get(collection)) ? undefined : ids);
    // The server writes to its own collections with no command.
    if ((database && database !== this.#context.database) || collection.startsWith('system.'))
      return { unfollowed: tableTag(table) };
    if (!this.#options.has(collection)) {
      this.#context.noteMissing(collection);
      return { unfollowed: collection, hasUnknownName: true };
    }
    const view = this.#views.get(collection);
    return view ? this.#follow(view, tables, [...views, collection]) : {};
  }
}
