// The `{% cache %}` block for Nunjucks.
import { promisify } from 'node:util';
import { layOut, runBlock, type BlockArgument, type BlockLayout } from './block';
import { deliver, watched, type Callback, type Render } from './nunjucks-pending';
import { MARKER, nodeMaker, survey, type Lexer, type Node, type Nodes, type Parser } from './nunjucks-syntax';

/** The part of a Nunjucks environment that we use. */
export interface NunjucksEnvironment {
  addExtension(name: string, extension: never): unknown;
}

function describe({ typename, value }: Node, label: string | undefined): BlockArgument {
  const quoted = typename === 'Literal' && typeof value === 'string';
  return { label, quoted, text: quoted || typename === 'Symbol' ? (value as string) : undefined };
}

const extension = {
  tags: ['cache'],

  parse(parser: Parser, nodes: Nodes, lexer: Lexer): Node {
    survey(parser, nodes, lexer);
    const token = parser.nextToken();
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
    parser.advanceAfterBlockEnd(token.value);
    const body = parser.parseUntilBlocks('endcache');
    parser.advanceAfterBlockEnd();

    // A compiled template is text, so the layout has to travel as a literal.
    const node = nodeMaker(nodes, token);
    const list = node('NodeList', [node('Literal', JSON.stringify(layOut(args))), node('Array', values)]);
    return new nodes.CallExtensionAsync(MARKER, 'run', list, [body]);
  },

  run(_: unknown, layout: string, values: unknown[], body: Render, done: Callback): void {
    const block = JSON.parse(layout) as BlockLayout;
    const render = async (): Promise<string> => (await promisify<string | undefined>(watched(body))()) ?? '';
    const result = runBlock(block, (place) => values[place], render);
    deliver(block.name, result, done);
  },
};

const extended = new WeakSet<NunjucksEnvironment>();

/** Gives a Nunjucks environment `{% cache 500 sidebar user.name using="alias" %}...{% endcache %}`. */
export function addNunjucksCache(environment: NunjucksEnvironment): void {
  environment.addExtension(String(MARKER), { ...extension } as never);
  if (extended.has(environment)) return;
  extended.add(environment);
  const methods = environment as { render?: Render; renderString?: Render };
  for (const name of ['render', 'renderString'] as const) methods[name] &&= watched(methods[name]);
}
