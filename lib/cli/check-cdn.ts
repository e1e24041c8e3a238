// Tries one CDN as the app would use it.
import { callProvider } from '../cdn/call';
import type { Cdn } from '../cdn/cdn';
import type { Provider } from '../cdn/provider';
import { messageOf } from '../common/errors';
import { uniqueId } from '../common/hash';
import { checkLine, type CheckResult } from './check';

/** Purges a label that no page has, so the check costs the CDN no page. */
export async function checkCdn(cdn: Cdn, provider: Provider): Promise<CheckResult> {
  const started = performance.now();
  try {
    await callProvider(provider, [cdn.labelOf(`check:${uniqueId()}`)]);
  } catch (error) {
    return { ok: false, lines: [checkLine('FAILED', provider.name, messageOf((error as Error).cause))] };
  }
  const took = (performance.now() - started).toFixed(1);
  return { ok: true, lines: [checkLine('ok', provider.name, `purged an unused label (${took} ms)`)] };
}
