// A schema, indexed by name, so that a statement costs only what it reaches.
import { getOrInsert } from '../../common/state';
import type { Dialect, ForeignKey, Relation, Routine, Schema, Trigger } from './schema';
import { usageOf, type Usage } from './usage';
import { wordsOf, type Word } from './words';

function indexBy<T>(items: readonly T[] = [], nameOf: (item: T) => string): ReadonlyMap<string, T[]> {
  const index = new Map<string, T[]>();
  for (const item of items) getOrInsert(index, nameOf(item).toLowerCase(), () => []).push(item);
  return index;
}

export class Graph {
  readonly dialect: Dialect;
  readonly relations: ReadonlyMap<string, Relation[]>;
  readonly routines: ReadonlyMap<string, Routine[]>;
  readonly operators: readonly Routine[];
  readonly triggers: ReadonlyMap<string, Trigger[]>;
  readonly keysFrom: ReadonlyMap<string, ForeignKey[]>;
  readonly keysTo: ReadonlyMap<string, ForeignKey[]>;
  readonly #backslashEscapes: boolean | undefined;
  readonly #bodies = new Map<string, Usage | undefined>();

  constructor(dialect: Dialect, schema: Schema | undefined) {
    this.dialect = dialect;
    this.relations = indexBy(schema?.relations, ({ name }) => name);
    this.routines = indexBy(schema?.routines, ({ name }) => name);
    this.operators = schema?.routines.filter(({ calledAs }) => calledAs === 'operator') ?? [];
    this.triggers = indexBy(schema?.triggers, ({ table }) => table);
    this.keysFrom = indexBy(schema?.foreignKeys, ({ table }) => table);
    this.keysTo = indexBy(schema?.foreignKeys, ({ parent }) => parent);
    this.#backslashEscapes = schema?.backslashEscapes;
  }

  wordsOf(text: string): Word[] | undefined {
    return wordsOf(text, this.dialect, this.#backslashEscapes);
  }

  usageOf(text: string): Usage | undefined {
    const words = this.wordsOf(text);
    return words && usageOf(words, this.dialect);
  }

  /** For SQL that is part of the schema, of which there is only so much to remember. */
  usageOfBody(body: string): Usage | undefined {
    if (!this.#bodies.has(body)) this.#bodies.set(body, this.usageOf(body));
    return this.#bodies.get(body);
  }
}
