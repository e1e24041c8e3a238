// Turns the `cdn` setting into providers: the headers that each CDN reads, its limits, and the call to its purge API.
// No error quotes any of the setting, because a malformed URL may have its token anywhere.
import { invalid, isObject, messageOf, toDelay } from '../common/errors';
import { deltaSeconds } from '../http/cache-control';
import { isToken, parseHttpDate, splitList } from '../http/fields';
import { parseVary } from '../http/vary';
import { labelList, RateLimited, type CdnPurger, type Dialect, type Provider, type Rate } from './provider';

/** `json` is empty unless the body is a JSON object. */
type Answer = Pick<Response, 'status' | 'headers'> & { json: Record<string, unknown> };

/** One server, service or zone that is purged over HTTP. */
interface Service extends Pick<Provider, 'dialect' | 'batchSize' | 'rate'> {
  id: string;
  token?: string;
  /** What its URL may set besides `endpoint` and `deadline`. */
  settings?: string[];
  endpoint: string;
  path: string;
  request(labels: string[]): RequestInit;
  confirms(answer: Answer, labels: string[]): boolean;
  /** The reason for a refusal, which may quote the token. */
  explain(answer: Answer): unknown;
}

const MAX_DETAIL = 200;

async function fetchAnswer(url: string, init: RequestInit): Promise<Answer> {
  // Following a redirect would hand the token to another host.
  const response = await fetch(url, { ...init, redirect: 'manual' });
  const json: unknown = await response.json().catch((error: Error) => {
    if (error.name !== 'SyntaxError') throw error;
  });
  return { status: response.status, headers: response.headers, json: isObject(json) ? json : {} };
}

/** RFC 9110 §10.2.3, in milliseconds. */
function retryAfter(headers: Headers): number | undefined {
  const value = headers.get('retry-after') ?? undefined;
  const seconds = deltaSeconds(value);
  if (seconds !== undefined) return seconds * 1000;
  const date = parseHttpDate(value);
  return date === undefined ? undefined : date - Date.now();
}

async function requestPurge(service: Service, labels: string[], deadline: number): Promise<void> {
  const { endpoint, path, token } = service;
  const init = { ...service.request(labels), signal: AbortSignal.timeout(deadline) };
  const answer = await fetchAnswer(endpoint + path, init).catch((error: Error) => {
    // The message of `fetch` itself is always "fetch failed". Its cause is not kept, because a parser's error
    // holds the bytes of the answer, which may quote the token.
    throw new Error(messageOf(error.cause ?? error));
  });
  const { status, headers } = answer;
  if (status === 200 && service.confirms(answer, labels)) return;
  const reason = service.explain(answer);
  const text = reason && typeof reason === 'string' ? reason : 'no confirmation';
  const safe = (token ? text.replaceAll(token, '***') : text).replace(/\s+/g, ' ').slice(0, MAX_DETAIL);
  const detail = `status ${status}, ${safe}`;
  if (status === 429) throw new RateLimited(`it is limiting the rate (${detail})`, retryAfter(headers));
  throw new Error(`it refused the ${token && [401, 403].includes(status) ? 'token' : 'purge'} (${detail})`);
}

function account(location: string, form: string): { token: string; id: string } {
  const [, token, id] = /^([\w.~+=-]+)@([\w-]+)$/.exec(location) ?? [];
  if (!token || !id) throw new Error(`it must look like ${form}`);
  return { token, id };
}

const VARNISH: Dialect = {
  labelHeader: 'Cachepage-Labels',
  // Varnish fails a response with a header line above 8 KiB.
  formatLabels: labelList(' ', 8000),
  lifetimeHeader: 'Surrogate-Control',
};

/** Purges through the ban that varnish.vcl defines. */
function varnish(location: string): Service {
  const [, host, port = 6081] = /^(\[[\da-f:.]+\]|[\w.-]+)(?::(\d+))?$/i.exec(location) ?? [];
  const id = `${host}:${port}`;
  if (!host || Number(port) === 0 || !URL.canParse(`http://${id}`))
    throw new Error('it must look like varnish://HOST:PORT, with a port from 1 to 65535');
  return {
    id,
    dialect: VARNISH,
    batchSize: 100,
    endpoint: `http://${id}`,
    path: '/',
    request: (labels) => ({ method: 'PURGE', headers: { 'Cachepage-Purge': labels.join('|') } }),
    // Without our VCL the request goes on to the app, which may well answer 200.
    confirms: ({ headers }) => headers.has('cachepage-purged'),
    explain: ({ status }) =>
      status === 403
        ? 'varnish.vcl takes purges only from the addresses in its acl'
        : 'see that its VCL includes cachepage/varnish.vcl',
  };
}

const FASTLY: Dialect = {
  labelHeader: 'Surrogate-Key',
  formatLabels: labelList(' ', 16_000),
  lifetimeHeader: 'Surrogate-Control',
  needsPrivate: true,
};

function fastly(location: string): Service {
  const { token, id } = account(location, 'fastly://TOKEN@SERVICE');
  const headers = { 'Fastly-Key': token, 'Content-Type': 'application/json', Accept: 'application/json' };
  return {
    id,
    token,
    dialect: FASTLY,
    batchSize: 256,
    // The burst and an hour's refill add up to Fastly's 100,000 keys an hour.
    rate: { per: 'label', burst: 10_000, perSecond: 25 },
    endpoint: 'https://api.fastly.com',
    path: `/service/${id}/purge`,
    request: (labels) => ({ method: 'POST', headers, body: JSON.stringify({ surrogate_keys: labels }) }),
    confirms: ({ json }, labels) => labels.every((label) => label in json),
    explain: ({ json }) => json.reason ?? json.msg,
  };
}

const PLANS = new Map<string, Rate>([
  ['free', { per: 'call', burst: 25, perSecond: 5 / 60 }],
  ['pro', { per: 'call', burst: 25, perSecond: 5 }],
  ['business', { per: 'call', burst: 50, perSecond: 10 }],
  ['enterprise', { per: 'call', burst: 500, perSecond: 50 }],
]);

function cloudflare(location: string, query: URLSearchParams): Service {
  const { token, id } = account(location, 'cloudflare://TOKEN@ZONE');
  const headers = { Authorization: `Bearer ${token}`, 'Content-Type': 'application/json' };
  const rate = PLANS.get(query.get('plan') ?? 'free');
  if (!rate) throw new Error(`plan must be one of ${[...PLANS.keys()].join(', ')}`);
  const varies = parseVary(query.get('vary') ?? undefined);
  if (varies.includes('*') || !varies.every(isToken)) throw new Error('vary must be a list of header names');
  return {
    id,
    token,
    settings: ['plan', 'vary'],
    dialect: {
      labelHeader: 'Cache-Tag',
      formatLabels: labelList(',', 16_000),
      lifetimeHeader: 'CDN-Cache-Control',
      alsoReads: /^(cloudflare-cdn-cache|surrogate)-control$/,
      // Cloudflare ignores any other name in Vary, unless a cache rule says otherwise.
      varies: ['accept-encoding', ...varies],
    },
    batchSize: 100,
    rate,
    endpoint: 'https://api.cloudflare.com',
    path: `/client/v4/zones/${id}/purge_cache`,
    request: (labels) => ({ method: 'POST', headers, body: JSON.stringify({ tags: labels }) }),
    confirms: ({ json }) => json.success === true,
    explain({ json }) {
      const errors = Array.isArray(json.errors) ? json.errors.filter(isObject) : [];
      return errors.map(({ code, message }) => `${String(code)}: ${String(message)}`).join('; ');
    },
  };
}

const SERVICES = new Map(Object.entries({ varnish, fastly, cloudflare }));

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
