// The CDNs that a URL can name: the headers that each reads, its limits, and its purge API.
// No error quotes any of the URL, because a malformed one may have its token anywhere.
import { isObject } from '../common/checks';
import { isToken } from '../http/fields';
import { parseVary } from '../http/vary';
import { labelList, type Dialect, type Rate } from './provider';
import type { Service } from './request';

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

export const SERVICES = new Map(Object.entries({ varnish, fastly, cloudflare }));
