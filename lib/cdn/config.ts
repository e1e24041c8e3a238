// Turns the `cdn` setting into providers.
import type { CdnPurger, Provider } from './provider';
import { cloudflare } from './providers/cloudflare';
import { custom } from './providers/custom';
import { fastly } from './providers/fastly';
import { varnish } from './providers/varnish';
import { CdnUrl } from './url';

const SCHEMES = new Map(Object.entries({ varnish, fastly, cloudflare }));

function toProvider(given: unknown, what: string): Provider {
  if (typeof (given as Partial<CdnPurger> | null)?.purge === 'function')
    return custom(given as CdnPurger, what);
  // The value is not shown, as it may hold a token.
  if (typeof given !== 'string')
    throw new TypeError(`${what} must be a URL, an object with purge(keys), or a list of those`);
  const url = new CdnUrl(given, what);
  const open = SCHEMES.get(url.scheme);
  if (!open) throw url.error(`its scheme must be one of ${[...SCHEMES.keys()].join(', ')}`);
  return open(url);
}

export function toProviders(setting: unknown, what: string): Provider[] {
  return (Array.isArray(setting) ? (setting as unknown[]) : [setting]).map((each) => toProvider(each, what));
}
