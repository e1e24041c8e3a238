// Looks at what surrounds each cache block when Nunjucks compiles a template. It refuses a block for which Nunjucks
// cannot wait, and mends the loops that a block changes.

interface Position {
  lineno: number;
  colno: number;
}

export interface Node extends Position {
  typename: string;
  value?: unknown;
  extName?: unknown;
  /** Of a `{% for name in arr %}`. */
  name?: Node;
  arr?: Node;
  else_?: Node | null;
}

export type Nodes = Record<
  'CallExtensionAsync' | 'Array' | 'Filter' | 'If' | 'Literal' | 'NodeList' | 'Not' | 'Symbol',
  new (...fields: unknown[]) => Node
>;

export interface Lexer {
  lex(source: string): object;
}

export interface Parser {
  tokens: { str: string; index: number; tags: unknown };
  extensions: unknown[];
  nextToken(): Position & { value: string };
  peekToken(): { type: string } | null;
  skip(type: string): boolean;
  skipValue(type: string, value: string): boolean;
  parseAsRoot(): Node;
  parseExpression(): Node;
  parseUntilBlocks(...names: string[]): Node;
  advanceAfterBlockEnd(name?: string): void;
}

// A cache block's `extName`. The body has escaped its own values, and the result must not be escaped again. When
// Nunjucks rewrites a node, it reads this setting from the extension's name, so the name has to carry it.
export const MARKER = { autoescape: false, toString: () => 'cachepage' };

/** The tag behind each kind of node, or each field of one, that compiles to synchronous code. */
const SYNCHRONOUS: Record<string, string | undefined> = {
  Set: '{% set %}',
  Capture: '{% filter %}',
  Caller: '{% call %}',
  Macro: '{% macro %}',
  Switch: '{% switch %}',
  'For.else_': 'the {% else %} of a loop',
  'AsyncEach.else_': 'the {% else %} of a loop',
  'AsyncAll.else_': 'the {% else %} of a loop',
};

export function nodeMaker(nodes: Nodes, at: Position): (kind: keyof Nodes, ...fields: unknown[]) => Node {
  return (kind, ...fields) => new nodes[kind](at.lineno, at.colno, ...fields);
}

/**
 * Throws if a cache block is misplaced in a tree, and returns the nodes that have one inside. Nunjucks's own
 * `findAll` does not look into the body of an extension's tag.
 */
function aroundBlocks(value: unknown, around: Node[] = [], tag?: string): Node[] {
  if (typeof value !== 'object' || value === null) return [];
  const node = value as Node;
  const { typename, extName } = node;
  if (extName === MARKER && tag)
    throw new SyntaxError(`cache block: Nunjucks cannot wait for it inside ${tag}. Put it around that tag`);
  if (typename === 'Extends' && around.some((outer) => outer.extName === MARKER))
    throw new SyntaxError('cache block: a hit would skip the {% extends %} in it. Put that tag ahead of it');
  // A node's `parent` is its superclass's method, and `extName` may be a whole extension.
  const children = Object.entries(node).filter(([field]) => field !== 'parent' && field !== 'extName');
  const deeper = children.flatMap(([field, child]) =>
    aroundBlocks(
      child,
      [...around, node],
      tag ?? SYNCHRONOUS[typename] ?? SYNCHRONOUS[`${typename}.${field}`],
    ),
  );
  return extName === MARKER ? [...around, ...deeper] : deeper;
}

/** Passes each tag's body through `change`, with the place in the source at which the body ends. */
function mapBodies(parser: Parser, change: (body: Node, end: number) => Node): void {
  const parse = parser.parseUntilBlocks.bind(parser);
  parser.parseUntilBlocks = (...names) => change(parse(...names), parser.tokens.index);
}

const surveyed = new WeakSet<Parser>();

/** A tag is not told what surrounds it, so the source is parsed once more. */
export function survey(parser: Parser, nodes: Nodes, lexer: Lexer): void {
  if (surveyed.has(parser)) return;
  const tokens = Object.assign(lexer.lex(parser.tokens.str), { tags: parser.tokens.tags });
  const second = new (parser.constructor as new (tokens: object) => Parser)(tokens);
  second.extensions = parser.extensions;
  surveyed.add(parser).add(second);
  const ends = new Map<unknown, number>();
  mapBodies(second, (body, end) => (ends.set(body, end), body));

  // A cache block makes Nunjucks run `{% for key, value in object %}` as `asyncEach`, which takes the `else` whenever
  // the value has no `length`, and so for every object. `parser` has yet to finish those loops, and puts each `else`
  // inside `{% if not (object | length) %}` when it gets there. That filter counts an object's keys.
  const loops = aroundBlocks(second.parseAsRoot()).filter(
    ({ typename, name }) => typename === 'For' && name?.typename === 'Array',
  );
  mapBodies(parser, (body, end) => {
    const loop = loops.find(({ else_ }) => ends.get(else_) === end);
    if (!loop) return body;
    const node = nodeMaker(nodes, loop);
    const length = node('Filter', node('Symbol', 'length'), node('NodeList', [loop.arr]));
    return node('NodeList', [node('If', node('Not', length), body)]);
  });
}
