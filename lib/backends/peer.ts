// Loads the optional client libraries.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { CacheError, codeOf } from '../common/errors';

// In a bundle this file has the bundle's name, or none at all if that is an ES module.
const ownFile = typeof __filename === 'string' ? __filename : undefined;
const isBundled = !/backends[\\/]peer\.[jt]s$/.test(ownFile ?? '');

/** Loads an optional peer dependency, or says what to install. */
export function loadPeer(name: string, purpose: string, install = name): unknown {
  const load = createRequire(resolve(ownFile ?? process.argv[1] ?? 'index.js'));
  try {
    load.resolve(name);
  } catch (cause) {
    if (codeOf(cause) !== 'MODULE_NOT_FOUND') throw cause;
    const advice = isBundled
      ? 'A bundle leaves it out, so import it yourself, and pass a client as the backend in place of the URL'
      : `Run: npm install ${install}`;
    const message = `cachepage: ${purpose} needs the package ${name}. ${advice}`;
    throw new CacheError('CACHEPAGE_MISSING_PACKAGE', message, { cause });
  }
  return load(name);
}
