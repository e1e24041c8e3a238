// Loads the optional client libraries.
import { createRequire } from 'node:module';
import { CacheError, codeOf } from '../common/errors';

const load = createRequire(__filename);

/** Loads an optional peer dependency, or says what to install. */
export function loadPeer(name: string, purpose: string, install = name): unknown {
  try {
    load.resolve(name);
  } catch (cause) {
    if (codeOf(cause) !== 'MODULE_NOT_FOUND') throw cause;
    const message = `cachepage: ${purpose} needs the package ${name}. Run: npm install ${install}`;
    throw new CacheError('CACHEPAGE_MISSING_PACKAGE', message, { cause });
  }
  return load(name);
}
