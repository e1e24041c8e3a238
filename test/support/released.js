// Builds a release from git, so that tests can run it beside today's code.
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { buildOnce } = require('./build-once');

const RELEASES = ['ef8850f', '0d65b72'];
const [COMMIT] = RELEASES;
const ROOT = path.join(__dirname, '../..');
// Below node_modules, so that the build finds its dependencies.
const BUILDS = path.join(ROOT, 'node_modules/.cache');
const SOURCES = ['package.json', 'index.ts', 'lib', 'middleware', 'decorators'];

/** A shallow clone or a tarball lacks the commit. */
const hasRelease = (commit = COMMIT) =>
  spawnSync('git', ['cat-file', '-e', commit], { cwd: ROOT }).status === 0;

function transpile(folder) {
  const { transformSync } = require('@swc/core');
  const options = {
    jsc: { parser: { syntax: 'typescript' }, target: 'es2023' },
    module: { type: 'commonjs' },
  };
  for (const name of fs.readdirSync(folder, { recursive: true })) {
    if (!name.endsWith('.ts') || name.endsWith('.d.ts')) continue;
    const source = fs.readFileSync(path.join(folder, name), 'utf8');
    const target = path.join(folder, 'dist', name.replace(/ts$/, 'js'));
    fs.mkdirSync(path.dirname(target), { recursive: true });
    fs.writeFileSync(target, transformSync(source, options).code);
  }
}

/** The folder of the released package, which `require` takes. It is built on first use, and then kept. */
function releasedBuild(commit = COMMIT) {
  return buildOnce(path.join(BUILDS, `cachepage-${commit}`), (draft) => {
    const input = execFileSync('git', ['archive', commit, ...SOURCES], { cwd: ROOT, maxBuffer: 2 ** 26 });
    execFileSync('tar', ['-x', '-C', draft], { input });
    transpile(draft);
  });
}

module.exports = { COMMIT, RELEASES, hasRelease, releasedBuild };
