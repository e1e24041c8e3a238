import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as cachepage from 'cachepage';
import { REASONS } from '../../lib/observe/reasons';
import { inMatrix } from '../support/matrix';
import { ROOT } from '../support/processes';
import { tempDir } from '../support/servers';
import { compile, errorsOf } from '../support/typescript';

const MANUAL = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const PAGES = [...MANUAL, 'CONTRIBUTING.md', 'bench/README.md', 'test/conformance/README.md'];
const read = (page) => readFileSync(join(ROOT, page), 'utf8');

test('the TypeScript in the docs compiles', () => {
  const imports = `import { ${Object.keys(cachepage)} } from 'cachepage'; import type { Request, Response } from 'express';`;
  const blocks = PAGES.flatMap((page) =>
    [...read(page).matchAll(/```ts\n([^]*?)```/g)].map(([, code], index) => [
      `${page}.${index + 1}.mts`,
      imports + code,
    ]),
  );
  expect(blocks.length).toBeGreaterThan(25);
  expect(
    errorsOf(compile(['test/types/docs-context.d.ts'], { sources: Object.fromEntries(blocks) })),
  ).toEqual([]);
}, 90_000);

// It is in this file so that both tests use one parse of the declarations of Node and Express.
test.each(inMatrix([false, true]))(
  'wrapped handlers keep their types, with experimentalDecorators: %s',
  (experimentalDecorators) => {
    expect(errorsOf(compile(['test/types/usage.ts'], { experimentalDecorators }))).toEqual([]);
  },
  90_000,
);

const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

function brokenLinks(pages, exists) {
  return pages.flatMap((page) =>
    [...read(page).matchAll(/\]\(([^):#]*)#?([^):]*)\)/g)].flatMap(([link, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page;
      return exists(target) && (!anchor || anchorsOf(target).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
}

test('every link within the docs leads somewhere', () => {
  expect(brokenLinks(PAGES, (target) => existsSync(join(ROOT, target)))).toEqual([]);
});

test('every link in the shipped docs leads to something in the tarball', () => {
  // In a copy without scripts, because some versions of npm run `prepare` even with --ignore-scripts.
  const copy = tempDir();
  const { name, version, files } = JSON.parse(read('package.json'));
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ name, version, files }));
  for (const entry of ['README.md', 'CONTRIBUTING.md', 'docs', 'examples', 'varnish.vcl'])
    cpSync(join(ROOT, entry), join(copy, entry), { recursive: true });
  const listing = execFileSync('npm', ['pack', '--dry-run', '--json'], { cwd: copy, encoding: 'utf8' });
  rmSync(copy, { recursive: true });
  const shipped = JSON.parse(listing)[0].files.map(({ path }) => path);
  const isShipped = (target) => shipped.some((path) => path === target || path.startsWith(`${target}/`));
  expect(shipped).toEqual(expect.arrayContaining(MANUAL));
  expect(brokenLinks(MANUAL, isShipped)).toEqual([]);
});

test("the README installs this version's tarball", () => {
  expect(read('README.md')).toContain(`/cachepage-${JSON.parse(read('package.json')).version}.tgz`);
});

test('the reference lists every export, types too, and nothing else', () => {
  const entries = ['dist/index.d.ts', 'dist/lib/testing/contract.d.ts', 'dist/decorators/nest.d.ts'];
  // Only names are needed, and loading the standard types takes seconds.
  const program = compile(entries, { noLib: true, lib: undefined, noResolve: true, types: [] });
  const checker = program.getTypeChecker();
  const exported = program
    .getRootFileNames()
    .flatMap((file) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))))
    .map(({ name }) => name);
  const [, table] = read('docs/reference.md').split(/^## .*/m);
  const listed = [...table.matchAll(/`(\w+)`/g)].map(([, name]) => name);
  expect(exported).toEqual(expect.arrayContaining([...Object.keys(cachepage), 'PageOptions']));
  expect(listed.sort()).toEqual(exported.sort());
});

test('the docs name every option, and give each reason in the words of the code', async () => {
  const refusal = await (async () => cachepage.updateCache({ unknown: 1 }))().catch((error) => error.message);
  const options = refusal.split('the options are ')[1].split(', ');
  expect(options).toContain('maxBodySize');
  expect(options.filter((name) => !read('docs/options.md').includes(`\`${name}\``))).toEqual([]);
  const table = read('docs/not-cached.md').replace(/ +/g, ' ');
  for (const [reason, words] of Object.entries(REASONS))
    expect(table).toContain(`| \`${reason}\` | ${words.slice(0, 2).join(' | ')} |`);
});
