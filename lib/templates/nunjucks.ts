// The `{% cache %}` block for Nunjucks.
import { layOut, runBlock, type BlockArgument, type BlockLayout } from './block';
import { parseAndMendLoops, type LoopNodes } from './nunjucks-loops';
import { deliver, watchRender, watchSyncRender, type Callback } from './nunjucks-pending';
import { checkPlacement, type Lexer, type SourceParser, type SyntaxNode as Node } from './nunjucks-placement';

/** The part of a Nunjucks environment that we use. */
export interface NunjucksEnvironment {
  addExtension(name: string, extension: never): unknown;
}

interface Parser extends SourceParser {
  nextToken(): { lineno: number; colno: number; value: string };
  peekToken(): { type: string } | null;
  skip(type: string): boolean;
  skipValue(type: string, value: string): boolean;
  parseExpression(): Node;
  advanceAfterBlockEnd(name?: string): void;
}

interface Nodes extends LoopNodes {
  Literal: new (line: number, column: number, value: unknown) => Node;
  Array: new (line: number, column: number, children: Node[]) => Node;
  CallExtensionAsync: new (extension: object, method: string, args: Node, bodies: Node[]) => Node;
}

type Render = (...args: unknown[]) => unknown;

const NAME = 'cachepage';

// The body has escaped its own values, and the result must not be escaped again. When Nunjucks rewrites a
// node, it reads this setting from the extension's name, so the name has to carry it.
const MARKER = { autoescape: false, toString: () => NAME };

function describe({ typename, value }: Node, label: string | undefined): BlockArgument {
  const quoted = typename === 'Literal' && typeof value === 'string';
  return { label, quoted, text: quoted || typename === 'Symbol' ? (value as string) : undefined };
}

const surveyed = new WeakSet<SourceParser>();

/** A tag is not told what surrounds it, so the source is parsed once more. */
function survey(parser: SourceParser, nodes: Nodes, lexer: Lexer): void {
  if (surveyed.has(parser)) return;
  const tokens = Object.assign(lexer.lex(parser.tokens.str), { tags: parser.tokens.tags });
  const second = new (parser.constructor as new (tokens: unknown) => SourceParser)(tokens);
  second.extensions = parser.extensions;
  surveyed.add(parser).add(second);
  checkPlacement(parseAndMendLoops(parser, second, nodes, MARKER), MARKER);
}

const extension = {
  tags: ['cache'],

  parse(parser: Parser, nodes: Nodes, lexer: Lexer): Node {
    survey(parser, nodes, lexer);
    const { lineno, colno, value: tagName } = parser.nextToken();
    const values: Node[] = [];
    const args: BlockArgument[] = [];
    while (parser.peekToken()?.type !== 'block-end') {
      const first = parser.parseExpression();
      const label = parser.skipValue('operator', '=') ? String(first.value) : undefined;
      const value = label === undefined ? first : parser.parseExpression();
      values.push(value);
      args.push(describe(value, label));
      parser.skip('comma');
    }
    parser.advanceAfterBlockEnd(tagName);
    const body = parser.parseUntilBlocks('endcache');
    parser.advanceAfterBlockEnd();

    // A compiled template is text, so the layout has to travel as a literal.
    const layout = new nodes.Literal(lineno, colno, JSON.stringify(layOut(args)));
    const list = new nodes.NodeList(lineno, colno, [layout, new nodes.Array(lineno, colno, values)]);
    return new nodes.CallExtensionAsync(MARKER, 'run', list, [body]);
  },

  run(_: unknown, layout: string, values: unknown[], body: (done: Callback) => void, done: Callback): void {
    const render = (): Promise<string> =>
      new Promise((resolve, reject) =>
        watchRender(body, (error, text = '') => (error ? reject(error) : resolve(text))),
      );
    const block = JSON.parse(layout) as BlockLayout;
    deliver(
      block.name,
      runBlock(block, (place) => values[place], render),
      done,
    );
  },
};

/** Makes a render method fail where it would leave a block out of its result. */
function watched(render: Render): Render {
  return function (this: unknown, ...args) {
    const at = args.findIndex((argument) => typeof argument === 'function');
    if (at === -1) return watchSyncRender(() => render.apply(this, args));
    return watchRender((done) => render.apply(this, args.with(at, done)), args[at] as Callback);
  };
}

const extended = new WeakSet<NunjucksEnvironment>();

/** Gives a Nunjucks environment `{% cache 500 sidebar user.name using="alias" %}...{% endcache %}`. */
export function addNunjucksCache(environment: NunjucksEnvironment): void {
  environment.addExtension(NAME, { ...extension } as never);
  if (extended.has(environment)) return;
  extended.add(environment);
  const methods = environment as { render?: Render; renderString?: Render };
  for (const name of ['render', 'renderString'] as const) methods[name] &&= watched(methods[name]);
}
