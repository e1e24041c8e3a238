import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import ts from 'typescript';
import { dependencies } from '../../package.json';
import { ROOT } from '../support/processes';

const ANYONE = ['lib/common', 'lib/http', 'lib/observe'];
const MAY_IMPORT = {
  'lib/common': [],
  'lib/http': ['lib/common'],
  'lib/observe': ['lib/common'],
  'lib/internals': ANYONE,
  'lib/backends': ANYONE,
  'lib/cdn': ANYONE,
  'lib/cache': [...ANYONE, 'lib/internals', 'lib/backends', 'lib/cdn'],
  'lib/pages': [...ANYONE, 'lib/internals', 'lib/backends', 'lib/cdn', 'lib/cache'],
  'lib/database': [...ANYONE, 'lib/backends', 'lib/cache'],
  'lib/templates': [...ANYONE, 'lib/cache'],
  'lib/testing': [...ANYONE, 'lib/backends', 'lib/cache'],
  'lib/cli': [...ANYONE, 'lib/backends', 'lib/cdn', 'lib/cache'],
  middleware: [...ANYONE, 'lib/internals', 'lib/cache', 'lib/pages'],
  decorators: [...ANYONE, 'lib/internals', 'lib/cache', 'lib/pages'],
};

const layerOf = (file) => /^(lib\/)?[^/]+/.exec(file)[0];
const filesIn = (root, folders, ending) =>
  folders.flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true })
      .filter((name) => name.endsWith(ending))
      .map((name) => join(folder, name)),
  );
const importsOf = (root, ending) =>
  filesIn(root, ['lib', 'middleware', 'decorators'], ending).flatMap((file) =>
    ts
      .preProcessFile(readFileSync(join(root, file), 'utf8'), true, true)
      .importedFiles.map(({ fileName }) => [file, fileName]),
  );
const IMPORTS = importsOf(ROOT, '.ts');

test('imports go only the way that the design allows', () => {
  const inside = IMPORTS.filter(([, target]) => target.startsWith('.'));
  const wrong = inside.filter(
    ([file, target]) =>
      ![layerOf(file), ...MAY_IMPORT[layerOf(file)]].includes(layerOf(join(dirname(file), target))),
  );
  expect([inside.length > 100, wrong]).toEqual([true, []]);
});

// A part may import those before it. The files that lie directly in the folder come last.
const PARTS = {
  'lib/cache': ['config', 'store', 'expiry', 'core', 'values', '.'],
  'lib/pages': [
    'model',
    'rules',
    'store',
    'holes',
    'response',
    'render',
    'background',
    'auto-vary',
    'trial',
    'front-door',
    '.',
  ],
};

test.each(Object.entries(PARTS))('imports go one way between the parts of %s', (folder, parts) => {
  const rank = (file) => parts.indexOf(relative(folder, dirname(file)) || '.');
  const inside = IMPORTS.map(([file, target]) => [file, join(dirname(file), target), target]).filter(
    ([file, path, target]) => target.startsWith('.') && layerOf(file) === folder && layerOf(path) === folder,
  );
  const wrong = inside.filter(([file, path]) => rank(path) === -1 || rank(path) > rank(file));
  expect([inside.length > 50, wrong]).toEqual([true, []]);
});

test('the build loads every dependency, and no other package', () => {
  const all = importsOf(join(ROOT, 'dist'), '.js');
  // Only the apps that import cachepage/nest load its peers.
  expect(all.filter(([, target]) => target.endsWith('/nest'))).toEqual([]);
  const packages = all
    .filter(([file]) => file !== 'decorators/nest.js')
    .map(([, target]) => target)
    .filter((target) => !/^(\.|node:)/.test(target));
  expect([...new Set(packages)].sort()).toEqual(Object.keys(dependencies).sort());
});

test('no file imports itself by way of others, not even for a type', () => {
  const targets = new Map();
  for (const [file, target] of IMPORTS.filter(([, name]) => name.startsWith('.')))
    targets.set(file, [...(targets.get(file) ?? []), `${join(dirname(file), target)}.ts`]);
  const [circles, cleared] = [[], new Set()];
  const visit = (file, way) => {
    if (way.includes(file)) circles.push([...way.slice(way.indexOf(file)), file].join(' > '));
    else if (!cleared.has(file)) {
      for (const target of targets.get(file) ?? []) visit(target, [...way, file]);
      cleared.add(file);
    }
  };
  for (const file of targets.keys()) visit(file, []);
  expect([targets.size > 100, circles]).toEqual([true, []]);
});

test('holes and autoVary each have one way in, which at most six files take', () => {
  const isInside = (file) => /^lib\/pages\/(holes|auto-vary)\//.test(file);
  const ways = IMPORTS.map(([file, target]) => [file, join(dirname(file), target)]).filter(
    ([file, target]) => !isInside(file) && isInside(target),
  );
  expect(new Set(ways.map(([, target]) => target))).toEqual(
    new Set(['lib/pages/holes/holes', 'lib/pages/auto-vary/auto-vary']),
  );
  expect(new Set(ways.map(([file]) => file)).size).toBeLessThanOrEqual(6);
});
