// Gives the effects of an SQL text on one database, and remembers them.
import { LRUCache } from 'lru-cache';
import { digest } from '../../common/bytes';
import { setOf } from '../../common/state';
import { controlOf } from './control';
import type { Effects, IsIgnored } from './effects';
import { Graph } from './graph';
import { Reach } from './reach';
import type { Dialect, Schema } from './schema';
import { usageOf, type Usage } from './usage';
import { withoutValues } from './values';
import { QUOTED, statementsOf, STRING, type Word } from './words';

/** In characters. A longer text is not read, and counts as a write to every table. */
export const MAX_LENGTH = 4 * 1024 * 1024;

// In characters, with an allowance for each entry. A long text has its values in it, and seldom comes again.
const MEMORY = { maxSize: 2_000_000, maxEntrySize: 20_000 };
const ENTRY_SIZE = 400;
const NAME_SIZE = 8;

const CHANGES_ROWS = setOf('insert update delete replace merge');
const QUERIES = setOf('( select with values table call do declare explain set copy load truncate refresh');
const DEFINES = setOf('create alter drop rename attach detach import grant revoke reassign');
const TOUCHES_NO_ROWS = setOf(
  'abort analyze begin check checkpoint close cluster comment commit deallocate desc describe discard end fetch ' +
    'flush help kill listen lock move notify optimize pragma prepare reindex release reset rollback savepoint ' +
    'show start unlisten unlock use vacuum xa',
);

const NO_EFFECTS: Effects = {
  control: undefined,
  reads: [],
  writes: [],
  columns: [],
  writesAll: false,
  nextval: false,
  isPlain: false,
  isIrreversible: false,
  couldBeBatch: false,
  changesSchema: false,
  hasUnknownName: false,
  unfollowed: undefined,
};

const unread = (unfollowed: string): Effects[] => [
  { ...NO_EFFECTS, control: { kind: 'unknown' }, writesAll: true, changesSchema: true, unfollowed },
];

const has = (words: readonly Word[], key: string): boolean => words.some((word) => word.key === key);

/** Whether a statement writes what an earlier one, perhaps of another connection, has described or made. */
function writesUnnamed(words: readonly Word[]): boolean {
  const opening = `${words[0]!.key} ${words[1]?.key}`;
  return /^(commit prepared|xa commit|drop (database|schema|owned))$/.test(opening);
}

/**
 * Prisma runs the look-ups of one tick in the first caller's context, even those that it cannot merge. It writes a
 * column as `"schema"."table"."column"`, and ends the condition of a `findUnique` with `AND 1=1`.
 */
function isPrismas(words: readonly Word[]): boolean {
  const isAt = (at: number, ...marks: string[]): boolean =>
    marks.every((mark, offset) => (words[at + offset]?.text ?? words[at + offset]?.key) === mark);
  return words.some(({ key }, at) =>
    key === QUOTED ? isAt(at + 1, '.', QUOTED, '.', QUOTED) : key === 'and' && isAt(at + 1, '1', '=', '1'),
  );
}

export class Catalog {
  /** Undefined until the database has been read. Every table is then unknown. */
  readonly schema: Schema | undefined;
  /** Equal for equal schemas. */
  readonly digest: string;
  readonly #graph: Graph;
  readonly #isIgnored: IsIgnored;
  readonly #known = new LRUCache<string, readonly Effects[]>({
    ...MEMORY,
    sizeCalculation: (all, text) =>
      all.reduce((sum, { reads, writes }) => sum + NAME_SIZE * (reads.length + writes.length), ENTRY_SIZE) +
      text.length,
  });

  constructor(dialect: Dialect, schema?: Schema, isIgnored: IsIgnored = () => false) {
    this.schema = schema;
    this.digest = digest(JSON.stringify(schema ?? null));
    this.#graph = new Graph(dialect, schema);
    this.#isIgnored = isIgnored;
  }

  /** The effects of each statement in `text`, in order. */
  effectsOf(text: string): readonly Effects[] {
    if (text.length > MAX_LENGTH) return unread('a statement that is too long to read');
    if (text.length > MEMORY.maxEntrySize) return this.#read(text);
    const known = this.#known.get(text);
    if (known) return known;
    const shape = withoutValues(text, this.#graph.dialect);
    let effects = this.#known.get(shape);
    if (!effects) this.#known.set(shape, (effects = this.#read(shape)));
    return effects;
  }

  #read(text: string): Effects[] {
    const words = this.#graph.wordsOf(text);
    if (!words) return unread('a statement with an open quote');
    const defined = new Map<string, Usage | undefined>();
    return statementsOf(words).map((statement) => this.#effects(statement, defined));
  }

  #effects(words: readonly Word[], defined: Map<string, Usage | undefined>): Effects {
    const { dialect } = this.#graph;
    const verb = words[0]!.key;
    const control = controlOf(words, dialect);
    const reach = new Reach(this.#graph, this.#isIgnored, defined);
    let usage: Usage | undefined;

    if (verb === 'do' && dialect === 'postgres') {
      const body = this.#bodyOf(words);
      if (body) reach.follow(body, 'routine');
      else reach.giveUp('a DO block in another language');
    } else if (DEFINES.has(verb)) {
      this.#define(words, reach, defined);
    } else if (CHANGES_ROWS.has(verb) || QUERIES.has(verb)) {
      usage = usageOf(words, dialect);
      reach.follow(usage, 'statement');
      const hasTarget = usage.writes.some(({ tables, candidates }) => tables.length + candidates.length > 0);
      if (CHANGES_ROWS.has(verb) && !hasTarget) reach.giveUp('a statement of an unknown kind');
      reach.changesSchema ||= verb === 'select' && dialect === 'postgres' && has(words, 'into');
    } else if (!TOUCHES_NO_ROWS.has(verb) || (verb === 'begin' && !control)) {
      reach.giveUp(verb === 'execute' ? 'dynamic SQL' : 'a statement of an unknown kind');
    } else if (verb === 'analyze' && words.some(({ key }) => CHANGES_ROWS.has(key) || key === 'select')) {
      // MariaDB runs the statement that it analyzes.
      reach.follow(usageOf(words, dialect), 'statement');
    }
    if (writesUnnamed(words)) reach.writesAll = true;
    if (!this.schema && usage?.calls.size) reach.giveUp('the catalog has not been read', false);

    const isSingle = CHANGES_ROWS.has(verb) && usage?.writes.length === 1;
    const mayHalfFail = reach.keepsFailedWrites || (dialect === 'sqlite' && has(words, 'fail'));
    return {
      control,
      reads: [...reach.reads],
      writes: [...reach.writes],
      columns: verb === 'update' && isSingle ? this.#columnsOf(usage!, reach) : [],
      writesAll: reach.writesAll,
      nextval: reach.nextval,
      isPlain: isSingle && !reach.writesIndirectly && !reach.writesAll && !mayHalfFail,
      isIrreversible: dialect === 'mysql' && reach.keepsFailedWrites,
      couldBeBatch: usage?.writes.length === 0 && (usage.couldBeBatch || isPrismas(words)),
      changesSchema: reach.changesSchema,
      hasUnknownName: reach.hasUnknownName,
      unfollowed: reach.unfollowed,
    };
  }

  #columnsOf({ writes: [write] }: Usage, { writes, writesAll }: Reach): string[] {
    const table = write!.tables[0] ?? '';
    if (writesAll || writes.size !== 1 || !writes.has(table)) return [];
    const columns = [...(write!.columns ?? [])].filter((column) => !this.#isIgnored(table, column));
    // These are shown, and the server has not yet said that they are columns.
    return columns.every((column) => /^\w{1,64}$/.test(column))
      ? columns.map((column) => `${table}.${column}`)
      : [];
  }

  #define(words: readonly Word[], reach: Reach, defined: Map<string, Usage | undefined>): void {
    const { dialect } = this.#graph;
    const bracket = words.findIndex(({ key }) => key === '(');
    const head = bracket < 0 ? words : words.slice(0, bracket);
    const isCreate = words[0]!.key === 'create';
    const isFunction = dialect === 'postgres' && has(head, 'function');
    // Sequelize defines, calls and drops a temporary function in one text, for each findOrCreate.
    if (isFunction && isCreate && !has(head, 'trigger'))
      defined.set(head.at(-1)!.name ?? '', this.#bodyOf(words));
    reach.changesSchema = !(isFunction && has(head, 'pg_temp'));

    // Of all that a definition holds, only a table's is run at once.
    const opening = words.slice(0, 5);
    if (!has(opening, 'table') && !has(opening, 'materialized')) return;
    const isFilled = has(words, 'select') || has(words, 'execute') || has(words, 'returning');
    if (!isCreate || isFilled || words[1]?.key === 'or') reach.follow(usageOf(words, dialect), 'statement');
  }

  /** The body of a PostgreSQL function or `DO` block, if it is in a language that we read. */
  #bodyOf(words: readonly Word[]): Usage | undefined {
    const at = words.findIndex(({ key }) => key === 'language');
    const language = at < 0 ? 'plpgsql' : (words[at + 1]?.name ?? words[at + 1]?.text);
    const strings = words.filter(({ key }) => key === STRING).map(({ text }) => text);
    const isReadable = (language === 'plpgsql' || language === 'sql') && strings.length > 0;
    return isReadable ? this.#graph.usageOf(strings.join('\n;')) : undefined;
  }
}
