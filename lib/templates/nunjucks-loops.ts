// Mends the `else` of `{% for key, value in object %}`. A cache block makes Nunjucks run the loop as
// `asyncEach`, which takes the `else` whenever the value has no `length`, and so for every object.
import type { SourceParser, SyntaxNode } from './nunjucks-placement';

type Constructor = new (line: number, column: number, ...fields: unknown[]) => SyntaxNode;

/** The kinds of node that the mended `else` is made of. */
export type LoopNodes = Record<'If' | 'Not' | 'Filter' | 'Symbol' | 'NodeList', Constructor>;

/** A `{% for %}` node. `arr` is the expression that it loops over. */
interface Loop extends SyntaxNode {
  lineno: number;
  colno: number;
  name: SyntaxNode;
  arr: SyntaxNode;
  body: SyntaxNode;
  else_?: SyntaxNode | null;
}

/** Passes each tag's body through `change`, with the place in the source at which the body ends. */
function mapBodies(parser: SourceParser, change: (body: SyntaxNode, end: number) => SyntaxNode): void {
  const parse = parser.parseUntilBlocks.bind(parser);
  parser.parseUntilBlocks = (...names) => change(parse(...names), parser.tokens.index);
}

/** The loop's `else`, inside `{% if not (object | length) %}`. That filter counts an object's keys. */
function onlyIfEmpty({ lineno, colno, arr }: Loop, body: SyntaxNode, nodes: LoopNodes): SyntaxNode {
  const node = (kind: keyof LoopNodes, ...fields: unknown[]): SyntaxNode =>
    new nodes[kind](lineno, colno, ...fields);
  const length = node('Filter', node('Symbol', 'length'), node('NodeList', [arr]));
  return node('NodeList', [node('If', node('Not', length), body)]);
}

/** Every node in a tree. Nunjucks's own `findAll` does not look into the body of an extension's tag. */
function nodesIn(value: unknown): SyntaxNode[] {
  if (typeof value !== 'object' || value === null) return [];
  const children = Object.entries(value).filter(([field]) => field !== 'parent' && field !== 'extName');
  return [value as SyntaxNode, ...children.flatMap(([, child]) => nodesIn(child))];
}

/**
 * Parses the whole source with `second`, and returns its tree. `parser` has not finished its loops yet, so it
 * is patched to fix each `else` when it gets there. Cache blocks have `marker` as their `extName`.
 */
export function parseAndMendLoops(
  parser: SourceParser,
  second: SourceParser,
  nodes: LoopNodes,
  marker: unknown,
): SyntaxNode {
  const ends = new Map<unknown, number>();
  mapBodies(second, (body, end) => (ends.set(body, end), body));
  const root = second.parseAsRoot();
  const loops = (nodesIn(root).filter(({ typename }) => typename === 'For') as Loop[]).filter(
    ({ name, body, else_ }) =>
      else_ && name.typename === 'Array' && nodesIn(body).some(({ extName }) => extName === marker),
  );
  mapBodies(parser, (body, end) => {
    const loop = loops.find(({ else_ }) => ends.get(else_) === end);
    return loop ? onlyIfEmpty(loop, body, nodes) : body;
  });
  return root;
}
