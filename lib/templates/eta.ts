// The `cacheFragment` block for Eta.
import { cacheFragment } from '../cache/fragments';

/** The part of an Eta instance that we extend. */
export interface EtaEngine {
  config: { functionHeader: string };
}

// Runs inside each template, which prints to `__eta.res`. Eta has no `captureAsync` before 4.6.
const HELPER = `const cacheFragment = (name, ...rest) => {
  const body = rest.pop();
  return this.cacheFragment(name, ...rest, async () => {
    const before = { ...__eta, blocks: { ...__eta.blocks } };
    __eta.res = '';
    if (__eta.blocks) __eta.blocks = Object.create(null);
    try {
      const returned = await body();
      if (__eta.layout !== before.layout || Object.keys(__eta.blocks ?? {}).length > 0) {
        throw new Error('cache block: a hit would skip the layout() or block() in it. Call that outside it');
      }
      return __eta.res + (returned ?? '');
    } finally {
      __eta.res = before.res;
      if (__eta.blocks) __eta.blocks = Object.assign(Object.create(null), before.blocks);
    }
  });
};`;

/**
 * Gives the templates of an Eta 4 instance a block:
 * `<%~ await cacheFragment('sidebar', { timeout: 500 }, async () => { %>...<% }) %>`.
 */
export function addEtaCache(eta: EtaEngine): void {
  if (!('cacheFragment' in eta)) eta.config.functionHeader += `\n${HELPER}\n`;
  Object.assign(eta, { cacheFragment });
}
