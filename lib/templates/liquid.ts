import { layOut, runBlock, type BlockArgument, type BlockLayout } from './block';

/** A LiquidJS engine, by the call that we make. */
export interface LiquidEngine {
  registerTag(name: string, tag: never): unknown;
}

interface Token {
  name?: string;
  args: string;
}

interface Context {
  sync: boolean;
}

interface TagState {
  liquid: {
    parser: { parseTokens(tokens: Token[]): unknown[] };
    evalValue(expression: string, context: Context): Promise<unknown>;
    render(templates: unknown[], context: Context): Promise<string>;
  };
  layout: BlockLayout;
  expressions: string[];
  body: unknown[];
}

const ARGUMENT = /(?:(\w+)\s*[=:]\s*)?((?:"[^"]*"|'[^']*'|[^\s,"'])+)/g;

function describe([, label, expression = '']: RegExpMatchArray): BlockArgument {
  const quoted = /^("[^"]*"|'[^']*')$/.test(expression);
  const word = /^[a-z_][\w-]*$/i.test(expression) ? expression : undefined;
  return { label, quoted, text: quoted ? expression.slice(1, -1) : word };
}

/** Takes the tokens up to the block's own `endcache`. */
function takeBody(tokens: Token[]): Token[] {
  let depth = 1;
  const end = tokens.findIndex(({ name }) => {
    depth += Number(name === 'cache') - Number(name === 'endcache');
    return depth === 0;
  });
  if (end === -1) throw new SyntaxError('cache block: {% endcache %} is missing');
  return tokens.splice(0, end + 1).slice(0, -1);
}

const tag = {
  parse(this: TagState, token: Token, remaining: Token[]): void {
    const matches = [...token.args.matchAll(ARGUMENT)];
    this.layout = layOut(matches.map(describe));
    this.expressions = matches.map((match) => match[2] ?? '');
    this.body = this.liquid.parser.parseTokens(takeBody(remaining));
  },

  render(this: TagState, context: Context): Promise<string> {
    if (context.sync) throw new Error('cache block: it needs an asynchronous render, not renderSync');
    const evaluate = (place: number): unknown =>
      this.liquid.evalValue(this.expressions[place] ?? '', context);
    return runBlock(this.layout, evaluate, () => this.liquid.render(this.body, context));
  },
};

/** Gives a LiquidJS engine `{% cache 500 sidebar user.name using="alias" %}...{% endcache %}`. */
export function addLiquidCache(engine: LiquidEngine): void {
  engine.registerTag('cache', tag as never);
}
