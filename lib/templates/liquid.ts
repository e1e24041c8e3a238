// The `{% cache %}` block for LiquidJS.
import { layOut, runBlock, type BlockArgument, type BlockLayout } from './block';

/** The part of a LiquidJS engine that we use. */
export interface LiquidEngine {
  registerTag(name: string, tag: never): unknown;
}

interface Token {
  name?: string;
  args: string;
}

interface Context {
  sync: boolean;
  breakCalled?: boolean;
  continueCalled?: boolean;
  getRegister(name: 'blocks'): Record<string, unknown> | undefined;
}

interface TagState {
  liquid: {
    parser: { parseToken(token: Token, remaining: Token[]): unknown };
    evalValue(expression: string, context: Context): Promise<unknown>;
    render(templates: unknown[], context: Context): Promise<unknown>;
  };
  layout: BlockLayout;
  expressions: string[];
  body: unknown[];
  /** The names of the `{% block %}` tags in the body. */
  blocks: string[];
}

const ARGUMENT = /(?:(\w+)\s*[=:]\s*)?((?:"[^"]*"|'[^']*'|[^\s,"'])+)/g;

function describe([, label, expression = '']: RegExpMatchArray): BlockArgument {
  const quoted = /^("[^"]*"|'[^']*')$/.test(expression);
  const word = /^[a-z_][\w-]*$/i.test(expression) ? expression : undefined;
  return { label, quoted, text: quoted ? expression.slice(1, -1) : word };
}

function checkArguments(args: string): void {
  const found = /\||[<>]|[=!]=/.exec(args.replace(/"[^"]*"|'[^']*'/g, ''))?.[0];
  if (found === undefined) return;
  const what = found === '|' ? 'a filter' : `the operator ${found}`;
  throw new SyntaxError(`cache block: its arguments cannot have ${what}. Use {% assign %} ahead of it`);
}

/** Parses the tokens up to the block's own `endcache`. */
function parseBody({ liquid }: TagState, tokens: Token[]): unknown[] {
  const body: unknown[] = [];
  for (let token = tokens.shift(); token; token = tokens.shift()) {
    if (token.name === 'endcache') return body;
    body.push(liquid.parser.parseToken(token, tokens));
  }
  throw new SyntaxError('cache block: {% endcache %} is missing');
}

/** Renders the body. A hit replays only text, so a body that affects the rest of the render throws instead. */
async function renderBody({ liquid, body }: TagState, context: Context): Promise<string> {
  const before = { ...context.getRegister('blocks') };
  const output = await liquid.render(body, context);
  if (context.breakCalled || context.continueCalled) {
    const name = context.breakCalled ? 'break' : 'continue';
    throw new Error(`cache block: a hit would skip the {% ${name} %} in it. Put that tag outside it`);
  }
  if (Object.entries(context.getRegister('blocks') ?? {}).some(([name, block]) => block !== before[name])) {
    throw new Error('cache block: a hit would skip the {% block %} in it. Put it inside that tag');
  }
  // Under `keepOutputType`, a body of one value gives that value.
  return [output].flat(Infinity).join('');
}

const tag = {
  parse(this: TagState, token: Token, remaining: Token[]): void {
    checkArguments(token.args);
    const matches = [...token.args.matchAll(ARGUMENT)];
    this.layout = layOut(matches.map(describe));
    this.expressions = matches.map((match) => match[2] ?? '');
    const tokens = [...remaining];
    this.body = parseBody(this, remaining);
    this.blocks = tokens
      .slice(0, tokens.length - remaining.length)
      .flatMap(({ name, args }) => (name === 'block' ? [/\w+/.exec(args)?.[0] ?? ''] : []));
  },

  render(this: TagState, context: Context): Promise<string> {
    if (context.sync) throw new Error('cache block: it needs an asynchronous render, not renderSync');
    const varies = this.layout.args.some(({ label }) => !label);
    if (!varies && this.blocks.some((name) => context.getRegister('blocks')?.[name])) {
      throw new Error(
        'cache block: each page fills the {% block %} in it, and all would share one copy. Vary it on the page',
      );
    }
    const evaluate = (place: number): unknown =>
      this.liquid.evalValue(this.expressions[place] ?? '', context);
    return runBlock(this.layout, evaluate, () => renderBody(this, context));
  },
};

/** Gives a LiquidJS engine `{% cache 500 sidebar user.name using="alias" %}...{% endcache %}`. */
export function addLiquidCache(engine: LiquidEngine): void {
  engine.registerTag('cache', tag as never);
}
