import { cacheFragment } from '../cache/fragments';

/** An Eta instance, by the setting that we extend. */
export interface EtaEngine {
  config: { functionHeader: string };
}

// Runs inside each template, where `captureAsync` turns what a block prints into its result.
const HELPER = `const cacheFragment = (name, ...rest) => {
  const body = rest.pop();
  return this.cacheFragment(name, ...rest, async () => {
    let returned;
    const printed = await captureAsync(async () => { returned = await body(); });
    return printed + (returned ?? '');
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
