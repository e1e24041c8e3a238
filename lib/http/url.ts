// Normalizes the paths and queries of URLs, and lists the parameters that advertising adds.
import { unescape } from 'node:querystring';

const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i;
// Query parsers stop at some count, so beyond it the app may not see a parameter that we would keep.
const MAX_PARAMETERS = 100;

/** The path of a request target or of a full URL. */
export function pathOf(target: string): string {
  const local = target.startsWith('/') ? target : target.replace(ORIGIN, '');
  const end = local.search(/[?#]/);
  return (end === -1 ? local : local.slice(0, end)) || '/';
}

export const queryOf = (url: string): string => /\?([^#]*)/.exec(url)?.[1] ?? '';

/**
 * The segments of a path, the same for all its spellings: percent-encoded or not, in any case, with or
 * without a trailing slash. Routers differ on which of these matter, and expiring too much is the safe side.
 */
export function pathSegments(path: string): string[] {
  let text = path;
  // Decode repeatedly, because "%20" in a given path may be a space or the decoded form of "%2520".
  for (let round = 0; round < 3 && text.includes('%'); round++) text = unescape(text);
  const segments: string[] = [];
  for (const segment of text.normalize().toLowerCase().split('/')) {
    if (segment === '..') segments.pop();
    else if (segment !== '' && segment !== '.') segments.push(segment);
  }
  return segments;
}

/** The names under which an app may read a parameter: `a[b]=1` is also `a`, and so is `[a]=1`. */
function parameterNames(pair: string): string[] {
  const name = unescape((pair.split('=', 1)[0] ?? '').replaceAll('+', ' '));
  return [name, /[^[\]]+/.exec(name)?.[0] ?? name];
}

/** A URL with only the parameters that `keep` accepts, in their order and spelling. */
export function filterQuery(url: string, keep: (names: string[]) => boolean): string {
  const mark = url.indexOf('?');
  if (mark === -1 || url.includes('#')) return url;
  const pairs = url.slice(mark + 1).split('&');
  if (pairs.length > MAX_PARAMETERS) return url;
  const kept = pairs.filter((pair) => keep(parameterNames(pair)));
  return kept.length === 0 ? url.slice(0, mark) : `${url.slice(0, mark)}?${kept.join('&')}`;
}

/** What `query` ignores by default under `autoVary`. It holds no name that an app may own, such as `ref`. */
export const trackingParameters: readonly string[] = Object.freeze([
  ...['utm_*', 'gclid', 'gclsrc', 'dclid', 'gbraid', 'wbraid', 'gad_*', 'srsltid', '_ga', '_gl', 'fbclid'],
  ...[
    'igshid',
    'msclkid',
    'mc_cid',
    'mc_eid',
    'mkt_tok',
    'hsa_*',
    'mtm_*',
    'pk_*',
    'epik',
    '_ke',
    '_kx',
    'dm_i',
  ],
]);
