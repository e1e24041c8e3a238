// Finds, without a catalog, the names that some SQL uses and the changes that it asks for.
// It is no parser: any word may be a table, and the grammar is followed only as far as writes need.
import { setOf } from '../../common/state';
import type { Change, Dialect } from './schema';
import { QUOTED, STRING, type Word } from './words';

export interface Write {
  readonly changes: Set<Change>;
  /** Its target. */
  readonly tables: string[];
  /** Names that it changes too if they are tables, as in MySQL's update of a join. */
  readonly candidates: string[];
  /** What an update sets, or undefined for any column. */
  columns: Set<string> | undefined;
}

export interface Usage {
  readonly names: Set<string>;
  /** Names that are followed by a bracket. */
  readonly calls: Set<string>;
  /** Names that stand where a table must. */
  readonly tables: Set<string>;
  /** Names that stand where a procedure or temporary function must. */
  readonly procedures: Set<string>;
  /** Names that a `WITH` defines. */
  readonly local: Set<string>;
  readonly writes: Write[];
  /** Its punctuation, in which to look for the app's operators. */
  marks: string;
  couldBeBatch: boolean;
  hasDefinition: boolean;
  /** It runs SQL that is not in its text. */
  isDynamic: boolean;
}

/** The state of one level of brackets. */
interface Level {
  /** The name before the opening bracket. */
  readonly owner: string | undefined;
  /** `FROM` lists tables here, as it does not in `extract(day from x)`. */
  isQuery: boolean;
  clause: 'from' | 'set' | undefined;
  expects: 'table' | 'target' | 'column' | undefined;
  write: Write | undefined;
  /** The write whose candidates the names here are. */
  collector: Write | undefined;
}

const BEFORE_TABLE = setOf(
  'only lateral into table temporary low_priority high_priority delayed quick ignore concurrently if exists',
);
const NOT_A_TABLE = setOf('select with values dual stdin stdout program rows');
const ENDS_FROM = setOf(
  'where group order having limit window union intersect except for into loop returning',
);
const BEFORE_OTHER_UPDATE = setOf('key on of before after');
const SYSTEM_SCHEMAS = setOf('pg_catalog information_schema performance_schema mysql sys');
const BATCH_CALLS = setOf('any unnest json_each json_table find_in_set');
const NO_WORD: Word = { key: '' };

const newLevel = (owner?: string): Level => ({
  owner,
  isQuery: false,
  clause: undefined,
  expects: undefined,
  write: undefined,
  collector: undefined,
});

class Scanner {
  readonly usage: Usage = {
    names: new Set(),
    calls: new Set(),
    tables: new Set(),
    procedures: new Set(),
    local: new Set(),
    writes: [],
    marks: '',
    couldBeBatch: false,
    hasDefinition: false,
    isDynamic: false,
  };
  readonly #words: readonly Word[];
  readonly #dialect: Dialect;
  readonly #outer: Level[] = [];
  #level = newLevel();
  #closed: Level | undefined;
  #at = 0;

  constructor(words: readonly Word[], dialect: Dialect) {
    this.#words = words;
    this.#dialect = dialect;
    for (; this.#at < words.length; this.#at++) {
      const word = words[this.#at]!;
      if (word.name !== undefined) this.#name(word.key, word.name);
      // SQLite takes a string for a name where only a name can stand.
      else if (word.key === STRING && dialect === 'sqlite' && this.#level.expects)
        this.#name(QUOTED, word.text!.toLowerCase());
      else this.#mark(word.key);
    }
  }

  #word(offset: number): Word {
    return this.#words[this.#at + offset] ?? NO_WORD;
  }

  #key(offset: number): string {
    return this.#word(offset).key;
  }

  #mark(key: string): void {
    const level = this.#level;
    if (key === '(' || key === '[') {
      this.#outer.push(level);
      this.#level = { ...newLevel(this.#word(-1).name), collector: level.collector };
      if (level.expects === 'column') level.write!.columns = undefined;
      else if (level.expects) Object.assign(this.#level, { clause: 'from', expects: 'table' });
      level.expects = undefined;
    } else if (key === ')' || key === ']') {
      this.#closed = level;
      this.#level = this.#outer.pop() ?? level;
    } else if (key === ',') {
      if (level.clause) level.expects = level.clause === 'set' ? 'column' : 'table';
    } else if (key === ';') {
      this.#level = newLevel();
    } else if (key !== '.') {
      // PostgreSQL's U&"…" spells a name in escapes.
      if (key === '&' && this.#key(-1) === 'u' && this.#key(1) === QUOTED) this.usage.isDynamic = true;
      if (key !== STRING) this.usage.marks += key;
      level.expects = undefined;
    }
  }

  #name(key: string, name: string): void {
    const [level, previous, next] = [this.#level, this.#key(-1), this.#key(1)];
    if (next === 'by' && (key === 'order' || key === 'group')) return this.#keyword(key, previous, next);
    this.usage.names.add(name);
    level.collector?.candidates.push(name);
    if (next === '(') {
      this.usage.calls.add(name);
      if (BATCH_CALLS.has(name)) this.usage.couldBeBatch = true;
      if (previous === '.' && this.#key(-2) === 'pg_temp') this.usage.procedures.add(name);
    }
    if (level.expects === 'column') this.#column(name, next);
    else if (level.expects === 'target' || (level.expects && (previous === '.' || !NOT_A_TABLE.has(key))))
      this.#table(key, name, next);
    else if (previous !== '.') this.#keyword(key, previous, next);
  }

  #column(name: string, next: string): void {
    // "a.b" is a table's column in MySQL, and a column's field in PostgreSQL.
    if (next === '.' && this.#dialect === 'mysql') return;
    this.#level.write!.columns?.add(name);
    this.#level.expects = undefined;
  }

  #table(key: string, name: string, next: string): void {
    const level = this.#level;
    const isQualified = this.#key(-1) === '.';
    if (next === '.') return;
    if (level.expects === 'target' && key === 'or') {
      if (next === 'replace') level.write!.changes.add('delete');
      this.#at++;
      return;
    }
    if (!isQualified && (BEFORE_TABLE.has(key) || key === 'from')) {
      // Some of these words can name a table too.
      if (level.expects === 'target') level.write!.candidates.push(name);
      return;
    }
    const isSystem = isQualified && SYSTEM_SCHEMAS.has(this.#word(-2).name ?? '');
    if (level.expects === 'target') level.write!.tables.push(name);
    else if (next !== '(' && !isSystem && !/^(pg|sqlite|pragma)_/.test(name)) this.usage.tables.add(name);
    level.expects = undefined;
  }

  #keyword(key: string, previous: string, next: string): void {
    const { usage } = this;
    const level = this.#level;
    level.expects = undefined;
    if (level.clause === 'from' && ENDS_FROM.has(key)) level.clause = undefined;
    switch (key) {
      case 'select':
      case 'perform':
        level.isQuery = true;
        if (level.clause === 'from') level.clause = undefined;
        return;
      case 'from':
        if (!level.isQuery || (previous === 'distinct' && /^(is|not)$/.test(this.#key(-2)))) return;
        return this.#expectTables();
      case 'using':
        return level.write && next !== '(' && level.clause !== 'set' ? this.#expectTables() : undefined;
      case 'join':
        return previous === 'for' ? undefined : this.#expectTables();
      case 'table':
        if (previous === '' || previous === '(') level.expects = 'table';
        return;
      case 'where':
        level.clause = level.collector = undefined;
        return;
      case 'returning':
        if (this.#dialect !== 'mysql') level.clause = undefined;
        return;
      case 'set':
        if (!level.write?.changes.has('update') || previous === 'character') return;
        Object.assign(level, { clause: 'set', expects: 'column', collector: undefined });
        return;
      case 'as':
        if (next !== '(' && next !== 'materialized' && next !== 'not') return;
        usage.local.add((previous === ')' ? this.#closed?.owner : this.#word(-1).name) ?? '');
        return;
      case 'in':
        if (previous !== 'not' && next === '(' && this.#key(2) !== 'select') usage.couldBeBatch = true;
        return;
      case 'or':
        usage.couldBeBatch = true;
        return;
      case 'next':
        if (next === 'value' && this.#key(2) === 'for') usage.calls.add('nextval');
        return;
      case 'call':
        // A statement in a body follows a semicolon or a keyword, and a column named "call" mostly does not.
        if (/^(|;|begin|then|else|loop|do|row)$/.test(previous) && this.#word(1).name !== undefined)
          usage.procedures.add(this.#word(this.#key(2) === '.' ? 3 : 1).name ?? '');
        return;
      case 'execute':
        usage.isDynamic = true;
        return;
      default:
        return this.#verb(key, previous, next);
    }
  }

  #expectTables(): void {
    this.#level.clause = 'from';
    this.#level.expects = 'table';
  }

  #verb(key: string, previous: string, next: string): void {
    const level = this.#level;
    const isMysql = this.#dialect === 'mysql';
    switch (key) {
      case 'insert':
      case 'replace':
        if (isMysql ? next === '(' || previous === 'or' : next !== 'into' && next !== 'or') return;
        this.#write(key === 'insert' ? ['insert'] : ['insert', 'delete']);
        return;
      case 'update':
        if (next === 'set' || (previous === 'key' && this.#key(-2) === 'duplicate')) {
          level.write?.changes.add('update');
          if (level.write && next !== 'set') Object.assign(level, { clause: 'set', expects: 'column' });
        } else if (
          previous === 'for' ? !level.isQuery && this.#key(-2) !== ')' : !BEFORE_OTHER_UPDATE.has(previous)
        ) {
          this.#write(['update'], isMysql);
        }
        return;
      case 'delete':
        if (previous === 'on' || (!isMysql && next !== 'from')) return;
        // MySQL may name aliases before its FROM.
        this.#write(['delete'], isMysql).expects = next === 'from' ? 'target' : undefined;
        return;
      case 'merge':
        if (next === 'into') this.#write(['insert', 'update', 'delete']).write!.columns = undefined;
        return;
      case 'truncate':
        if (next !== '(' && next !== 'partition') this.#write(['truncate'], true);
        return;
      case 'copy':
        if (this.#isCopyFrom()) this.#write(['insert']).isQuery = false;
        return;
      case 'load':
        if (isMysql && (next === 'data' || next === 'xml')) this.#replaceRows(['insert', 'delete']);
        return;
      case 'refresh':
        if (next === 'materialized') this.#replaceRows(['truncate']);
        return;
      case 'create':
      case 'alter':
      case 'drop':
      case 'rename':
        this.usage.hasDefinition = true;
        // The schema may end as it began, with other rows in it.
        if (key === 'create' ? this.#key(3) === 'table' : next === 'table' || this.#key(2) === 'table')
          if (key !== 'create' || next === 'or') this.#replaceRows(['truncate']);
    }
  }

  #isCopyFrom(): boolean {
    if (this.#word(1).name === undefined || !/^(|;|begin|then|else|loop)$/.test(this.#key(-1))) return false;
    const direction = this.#words.find(({ key }, at) => at > this.#at && (key === 'from' || key === 'to'));
    return direction?.key === 'from';
  }

  /** A write to each table that the rest of the statement names. */
  #replaceRows(changes: Change[]): void {
    this.#write(changes, true).expects = undefined;
  }

  #write(changes: Change[], collects = false): Level {
    const write: Write = { changes: new Set(changes), tables: [], candidates: [], columns: new Set() };
    this.usage.writes.push(write);
    const collector = collects ? write : undefined;
    return Object.assign(this.#level, {
      write,
      collector,
      isQuery: true,
      clause: undefined,
      expects: 'target',
    });
  }
}

export const usageOf = (words: readonly Word[], dialect: Dialect): Usage => new Scanner(words, dialect).usage;
