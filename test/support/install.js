const { execSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const path = require('node:path');

/** Installs the packages of a folder that is kept apart from the main dependencies, unless it has them. */
function installIn(folder) {
  if (existsSync(path.join(folder, 'node_modules/.package-lock.json'))) return;
  execSync('npm ci --ignore-scripts --no-audit --no-fund --loglevel=error', {
    cwd: folder,
    stdio: 'inherit',
  });
}

module.exports = { installIn };
