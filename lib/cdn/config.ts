// Turns the `cdn` setting into providers. No error shows the value, as it may hold a token.
import { toDelay } from '../common/checks';
import { invalid, messageOf } from '../common/errors';
import { isToken, splitList } from '../http/fields';
import { labelList, type CdnPurger, type Dialect, type Provider } from './provider';
import { requestPurge, SERVICES } from './services';

const DEFAULT_DEADLINE = 5000;
// RFC 9875 §2: a cache is not required to support more groups than this.
const MAX_GROUPS = 32;

const cacheGroups: Dialect['formatLabels'] = (labels, own) => {
  const groups = [...labels.map((label) => `"${label}"`), ...splitList(own ?? '')];
  return groups.length <= MAX_GROUPS ? groups.join(', ') : undefined;
};

function fromPurger(purger: CdnPurger, what: string): Provider {
  const { header = 'Cache-Groups' } = purger;
  if (!isToken(header)) throw invalid(`${what}.header`, 'a header name', header);
  const dialect = {
    labelHeader: header,
    // The CDN's limit is unknown, so this keeps to a small one.
    formatLabels: header.toLowerCase() === 'cache-groups' ? cacheGroups : labelList(',', 1024),
    lifetimeHeader: 'CDN-Cache-Control',
    alsoReads: /-cdn-cache-control$/,
  };
  const purge = (labels: string[]): unknown => purger.purge(labels);
  return { name: 'custom', dialect, batchSize: 100, deadline: DEFAULT_DEADLINE, purge };
}

/** Where the API is, with no slash at the end. */
function toEndpoint(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.href !== url.origin + url.pathname)
    throw new Error('endpoint must be an http or https URL with no login and no query');
  return url.href.replace(/\/$/, '');
}

function toDeadline(text: string | null): number {
  try {
    return text === null ? DEFAULT_DEADLINE : toDelay(text, 'deadline');
  } catch {
    throw new Error('deadline must be a duration above zero, such as 5 or 500ms');
  }
}

function fromUrl(text: string): Provider {
  const [, scheme, location = '', search] = /^([a-z]+):\/\/([^/?#]*)\/?(?:\?([^#]*))?$/i.exec(text) ?? [];
  if (!scheme) throw new Error('it must look like scheme://location?setting=value');
  const query = new URLSearchParams(search);
  const service = SERVICES.get(scheme.toLowerCase())?.(location, query);
  if (!service) throw new Error(`its scheme must be one of ${[...SERVICES.keys()].join(', ')}`);
  const { id, dialect, batchSize, rate, settings = [] } = service;
  const known = ['endpoint', 'deadline', ...settings];
  if ([...query.keys()].some((name) => !known.includes(name)))
    throw new Error(`it has an unknown setting; the settings are ${known.join(', ')}`);
  if (new Set(query.keys()).size < query.size) throw new Error('a setting is given twice');
  service.endpoint = toEndpoint(query.get('endpoint') ?? service.endpoint);
  const deadline = toDeadline(query.get('deadline'));
  const purge = (labels: string[]): Promise<void> => requestPurge(service, labels, deadline);
  return { name: `${scheme.toLowerCase()}://${id}`, dialect, batchSize, rate, deadline, purge };
}

export function toProviders(setting: unknown, what: string): Provider[] {
  return [setting].flat().map((given) => {
    if (typeof (given as Partial<CdnPurger> | null)?.purge === 'function')
      return fromPurger(given as CdnPurger, what);
    if (typeof given !== 'string')
      throw new TypeError(`${what} must be a URL, an object with purge(keys), or a list of those`);
    try {
      return fromUrl(given.trim());
    } catch (cause) {
      throw new TypeError(`${what}: cannot use the CDN's URL: ${messageOf(cause)}`, { cause });
    }
  });
}
