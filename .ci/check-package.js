// Installs the package as a user would, outside the checkout, and uses it there.
const assert = require('node:assert/strict');
const { execFileSync, spawn } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { accepts, freePort, tempDir, until } = require('../test/support/servers');

const ROOT = path.join(__dirname, '..');
// Without what `npm run` has put there, which points back to the checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_config_local_prefix|NODE_PATH)$/.test(name)),
);
const run = (cwd, program, ...args) =>
  execFileSync(program, args, { cwd, env, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
const npmInstall = (cwd, ...packages) =>
  run(cwd, 'npm', 'install', '--no-audit', '--no-fund', '--loglevel=error', ...packages);

const CACHES_A_PAGE = `
let renders = 0;
const server = createServer(cachePage(60)((req, res) => res.end(String(++renders))));
server.listen(0, '127.0.0.1', async () => {
  const get = async () => (await fetch('http://127.0.0.1:' + server.address().port)).text();
  console.log(await get(), await get(), cache === require('cachepage').cache);
  server.close().closeAllConnections();
});`;

const SCRIPTS = {
  'required.cjs': `const { createServer } = require('node:http');
const { cache, cachePage } = require('cachepage');`,
  'imported.mjs': `import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { cache, cachePage } from 'cachepage';
import { backendContract } from 'cachepage/testing';
const require = createRequire(import.meta.url);`,
};

function checkInstall(folder, source) {
  fs.mkdirSync(folder);
  fs.writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
  npmInstall(folder, source);
  for (const [name, imports] of Object.entries(SCRIPTS)) {
    fs.writeFileSync(path.join(folder, name), imports + CACHES_A_PAGE);
    assert.equal(run(folder, process.execPath, name), '1 1 true\n');
  }
  for (const [url, peer] of [
    ['redis://127.0.0.1', 'ioredis'],
    ['postgres://127.0.0.1/db', 'pg'],
  ]) {
    const script = `try { require('cachepage').createCache('${url}') } catch (error) { console.log(error.message) }`;
    assert.match(run(folder, process.execPath, '-e', script), new RegExp(`Run: npm install ${peer}\n`));
  }
  console.log(`Works by require and by import, from ${path.basename(folder)}`);
}

async function checkReadme(folder) {
  const [, app] = /```js\n([^]*?)```/.exec(fs.readFileSync(path.join(ROOT, 'README.md'), 'utf8'));
  fs.writeFileSync(path.join(folder, 'app.js'), app);
  npmInstall(folder, 'express');
  const port = await freePort();
  const server = spawn(process.execPath, ['app.js'], {
    cwd: folder,
    env: { ...env, PORT: port },
    stdio: 'inherit',
  });
  try {
    await until(() => accepts({ host: '127.0.0.1', port }), "the README's app");
    const inspect = () => run(folder, 'npx', '--no', 'cachepage', 'inspect', `http://localhost:${port}/`);
    assert.match(inspect(), /Cached: the first request stored it/);
    assert.equal((await fetch(`http://localhost:${port}/publish`, { method: 'POST' })).status, 204);
    assert.match(inspect(), /Cached: the first request stored it/);
  } finally {
    server.kill();
  }
  console.log("The README's app works");
}

/** The declarations must need nothing but Node's own. */
function checkTypes(folder) {
  npmInstall(folder, '@types/node@20');
  fs.writeFileSync(
    path.join(folder, 'typed.mts'),
    `export * from 'cachepage';\nexport * from 'cachepage/testing';`,
  );
  run(
    folder,
    process.execPath,
    require.resolve('typescript/bin/tsc'),
    '--noEmit',
    '--strict',
    '--module',
    'node16',
    '--types',
    'node',
    'typed.mts',
  );
}

async function main() {
  const dir = tempDir();
  try {
    const tarball = path.join(
      dir,
      run(ROOT, 'npm', 'pack', '--silent', '--pack-destination', dir).trim().split('\n').at(-1),
    );
    console.log(
      run(ROOT, 'npx', '--no', '--', 'publint', '--strict', tarball),
      run(ROOT, 'npx', '--no', '--', 'attw', tarball, '--exclude-entrypoints', 'varnish.vcl'),
    );
    checkInstall(path.join(dir, 'tarball'), tarball);
    checkTypes(path.join(dir, 'tarball'));
    await checkReadme(path.join(dir, 'tarball'));
    // This one is built from the last commit.
    checkInstall(path.join(dir, 'git'), `git+${pathToFileURL(ROOT)}`);
  } finally {
    fs.rmSync(dir, { recursive: true });
  }
}

main();
