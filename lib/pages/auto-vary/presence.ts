// Which properties middleware has put on a request and its response. Some reads cannot be seen: that of an absent
// property of `res`, that of one of Express's own methods, and an `in` test. So a page goes only to requests that
// would pass those as its own request did.
import { digest } from '../../common/bytes';
import { remembered } from '../../common/state';
import { serverOf } from '../../internals/hooks';
import { publicName, SUFFIX } from '../model/page';
import type { Inputs } from './inputs';
import { isTracersKey } from './libraries';
import { addedTo, ADDRESS, isObject, keyOf, PROBED, REWRITTEN_URL } from './names';

export const BAGS = new Map<unknown, 'cookie' | 'session'>([
  ['cookies', 'cookie'],
  ['signedCookies', 'cookie'],
  ['session', 'session'],
]);

// serverless-http adds these to every visitor's request, and a background request lacks them.
const OF_THE_HOST = [ADDRESS, 'res:Symbol()'];

/** Tells two routes for one URL apart in every process, as when a guard calls `next('route')` for some visitors. */
const codeOf = remembered((route) => {
  const { path, stack } = route as { path?: unknown; stack?: unknown };
  const layers = Array.isArray(stack) ? (stack as { handle?: unknown }[]) : [];
  return digest([path, ...layers.map(({ handle }) => handle)].map(String).join());
});

/** Each property by its input's name, and whether its absence goes unseen. To list the keys is slow, so they can be given. */
export function presenceOf(
  { req, res }: Inputs,
  ofRequest = addedTo(req, 'req'),
  ofResponse = addedTo(res, 'res'),
): Map<string, boolean> {
  const present = new Map<string, boolean>();
  const prototype = Object.getPrototypeOf(req) as object;
  for (const key of ofRequest) {
    const isUnseen = key in prototype || PROBED.has(String(key));
    if (isUnseen || !BAGS.has(key) || isObject(req[key])) present.set(`req:${String(key)}`, isUnseen);
  }
  for (const key of ofResponse) present.set(`res:${String(key)}`, true);
  // Express reads these three for every request, so their values count too.
  const type = res.getHeader('content-type');
  const params = Object.entries(isObject(req.params) ? req.params : {}).filter(([, value]) =>
    [value].flat().every((part) => typeof part === 'string'),
  );
  if (type !== undefined) present.set(`res:content-type${SUFFIX}${String(type)}`, true);
  if (isObject(req.route)) present.set(`req:route${SUFFIX}${codeOf(req.route)}`, true);
  if (params.length > 0) present.set(`${REWRITTEN_URL}${SUFFIX}${digest(JSON.stringify(params))}`, true);
  return present;
}

export const isCompared = (inputs: Inputs, name: string): boolean =>
  !isTracersKey(keyOf(name)) &&
  !inputs.isIgnored(name) &&
  !(OF_THE_HOST.includes(name) && !serverOf(inputs.req));

/** The properties in which a request differs from the one that had `properties`. */
export function oddProperties(inputs: Inputs, properties: readonly string[]): string[] {
  const present = presenceOf(inputs);
  const odd = properties.filter((name) => !present.has(name) && !inputs.isIgnored(name));
  for (const [name, isUnseen] of present)
    if (isUnseen && !properties.includes(name) && isCompared(inputs, name)) odd.push(name);
  return odd.map(publicName);
}
