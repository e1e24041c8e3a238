// Refuses, when a template is compiled, a cache block in a place where Nunjucks cannot wait for it.

export interface SyntaxNode {
  typename: string;
  value?: unknown;
  extName?: unknown;
}

interface Tokenizer {
  str: string;
  index: number;
  tags: unknown;
}

export interface Lexer {
  lex(source: string): Tokenizer;
}

export interface SourceParser {
  tokens: Tokenizer;
  extensions: unknown[];
  parseAsRoot(): SyntaxNode;
  parseUntilBlocks(...names: string[]): SyntaxNode;
}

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

function check(value: unknown, marker: unknown, around: string | undefined, cached: boolean): void {
  if (typeof value !== 'object' || value === null) return;
  const { typename, extName } = value as SyntaxNode;
  const isBlock = extName === marker;
  if (isBlock && around) {
    throw new SyntaxError(
      `cache block: Nunjucks cannot wait for it inside ${around}. Put it around that tag`,
    );
  }
  if (cached && typename === 'Extends') {
    throw new SyntaxError('cache block: a hit would skip the {% extends %} in it. Put that tag ahead of it');
  }
  for (const [field, child] of Object.entries(value)) {
    // A node's `parent` is its superclass's method, and `extName` may be a whole extension.
    if (field === 'parent' || field === 'extName') continue;
    const tag = around ?? SYNCHRONOUS[typename] ?? SYNCHRONOUS[`${typename}.${field}`];
    check(child, marker, tag, cached || isBlock);
  }
}

/** Throws if a cache block is misplaced in this tree. Cache blocks have `marker` as their `extName`. */
export function checkPlacement(root: SyntaxNode, marker: unknown): void {
  check(root, marker, undefined, false);
}
