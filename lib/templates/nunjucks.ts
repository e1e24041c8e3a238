import { layOut, runBlock, type BlockArgument, type BlockLayout } from './block';

/** A Nunjucks environment, by the call that we make. */
export interface NunjucksEnvironment {
  addExtension(name: string, extension: never): unknown;
}

interface Node {
  typename: string;
  value?: unknown;
}

interface Parser {
  nextToken(): { lineno: number; colno: number; value: string };
  peekToken(): { type: string } | null;
  skip(type: string): boolean;
  skipValue(type: string, value: string): boolean;
  parseExpression(): Node;
  advanceAfterBlockEnd(name?: string): void;
  parseUntilBlocks(name: string): Node;
}

interface Nodes {
  Literal: new (line: number, column: number, value: unknown) => Node;
  NodeList: new (line: number, column: number, children: Node[]) => Node;
  Array: new (line: number, column: number, children: Node[]) => Node;
  CallExtensionAsync: new (extension: object, method: string, args: Node, bodies: Node[]) => Node;
}

type Callback = (error: Error | null, text?: string) => void;

function describe({ typename, value }: Node, label: string | undefined): BlockArgument {
  const quoted = typename === 'Literal' && typeof value === 'string';
  return { label, quoted, text: quoted || typename === 'Symbol' ? (value as string) : undefined };
}

const extension = {
  tags: ['cache'],
  // The body has escaped its own values, and the result must not be escaped again.
  autoescape: false,

  parse(parser: Parser, nodes: Nodes): Node {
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
    return new nodes.CallExtensionAsync(this, 'run', list, [body]);
  },

  run(_: unknown, layout: string, values: unknown[], body: (done: Callback) => void, done: Callback): void {
    const render = (): Promise<string> =>
      new Promise((resolve, reject) => body((error, text = '') => (error ? reject(error) : resolve(text))));
    runBlock(JSON.parse(layout) as BlockLayout, (place) => values[place], render)
      // The rest of the template runs inside `done`, and its errors must come out as well.
      .then((text) => done(null, text))
      .catch(done);
  },
};

/** Gives a Nunjucks environment `{% cache 500 sidebar user.name using="alias" %}...{% endcache %}`. */
export function addNunjucksCache(environment: NunjucksEnvironment): void {
  environment.addExtension('cachepage', { ...extension } as never);
}
