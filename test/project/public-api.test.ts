import ts from 'typescript';
import { COMMANDS } from '../../lib/cli/main';
import { compile } from '../support/typescript';

const ENTRIES = ['dist/index.d.ts', 'dist/lib/testing/contract.d.ts', 'dist/decorators/nest.d.ts'];

const program = compile(ENTRIES, { alone: true });
const checker = program.getTypeChecker();
const resolved = (symbol) =>
  symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
const exported = program
  .getRootFileNames()
  .flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map(resolved),
  );

/** The declarations of the exports, and of every type of ours that they mention. */
function surface() {
  const printer = ts.createPrinter({ removeComments: true });
  const symbols = new Set(exported);
  const follow = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    const [declaration] = (symbol && resolved(symbol).declarations) || [];
    const isTopLevel =
      declaration && (ts.isSourceFile(declaration.parent) || ts.isVariableDeclaration(declaration));
    if (isTopLevel && !declaration.getSourceFile().fileName.includes('node_modules'))
      symbols.add(resolved(symbol));
    ts.forEachChild(node, follow);
  };
  const texts = [];
  for (const { name, declarations } of symbols) {
    declarations.forEach(follow);
    // Of the reasons, only the names are promised.
    if (name === 'REASONS')
      texts.push(`REASONS: ${Object.keys(require('../../lib/observe/reasons').REASONS).join(' ')}`);
    else
      texts.push(
        declarations
          .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
          .join('\n'),
      );
  }
  return texts.sort().join('\n');
}

test('the public API is as it was released', () => {
  expect(
    exported
      .map(({ name }) => name)
      .sort()
      .join(' '),
  ).toMatchSnapshot('names');
  expect(surface()).toMatchSnapshot('declarations');
  expect(
    Object.entries(COMMANDS).map(([name, { flags }]) => `${name} --${flags.join(' --')}`),
  ).toMatchSnapshot('commands');
});

test('the public API has no any', () => {
  expect(surface().replaceAll("'any'", '')).not.toMatch(/\bany\b/);
});

test('every export has TSDoc', () => {
  expect(
    exported.filter((symbol) => symbol.getDocumentationComment(checker).length === 0).map(({ name }) => name),
  ).toEqual([]);
});
