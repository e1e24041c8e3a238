// Which properties middleware has put on a request and its response. Some reads cannot be seen: that of an absent
// property of `res`, that of one of Express's own methods, and an `in` test. So a page goes only to requests that
// would pass those as its own request did.
import { digest } from '../../common/hash';
import { serverOf } from '../../internals/hooks';
import { publicName, SUFFIX } from '../model/page';
import { remembered } from '../model/remembered';
import { isObject } from './describe';
import type { Inputs } from './inputs';
import { isTracersKey } from './libraries';
import { addedProperties, ADDRESS, OWN_TO_REQUESTS, OWN_TO_RESPONSES, PROBED, REWRITTEN_URL } from './names';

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

/** Express reads these for every request, so a page goes only to requests that have them as its own request did. */
function presetsOf({ req, res }: Inputs): string[] {
  const type = res.getHeader('content-type');
  const params = Object.entries(isObject(req.params) ? req.params : {}).filter(([, value]) =>
    [value].flat().every((part) => typeof part === 'string'),
  );
  return [
    ...(type === undefined ? [] : [`res:content-type${SUFFIX}${String(type)}`]),
    ...(isObject(req.route) ? [`req:route${SUFFIX}${codeOf(req.route)}`] : []),
    ...(params.length === 0 ? [] : [`${REWRITTEN_URL}${SUFFIX}${digest(JSON.stringify(params))}`]),
  ];
}

export type Added = Record<'req' | 'res', (string | symbol)[]>;

/** To list the keys of a request and a response is slow, so it is done once. */
export const addedTo = ({ req, res }: Inputs): Added => ({
  req: addedProperties(req, OWN_TO_REQUESTS),
  res: addedProperties(res, OWN_TO_RESPONSES),
});

/** The properties as inputs are named. With `hidingOnly`, those of `req` only if their absence goes unseen. */
export function propertiesOf(inputs: Inputs, added: Added, hidingOnly = false): string[] {
  const { req } = inputs;
  const prototype = Object.getPrototypeOf(req) as object;
  const ofRequest = added.req.filter((key) =>
    hidingOnly ? key in prototype || PROBED.has(String(key)) : !BAGS.has(key) || isObject(req[key]),
  );
  const named = (kind: string, keys: (string | symbol)[]): string[] =>
    keys.map(String).flatMap((key) => (isTracersKey(key) ? [] : `${kind}:${key}`));
  return [...named('req', ofRequest), ...named('res', added.res), ...presetsOf(inputs)].filter(
    (name) => !inputs.isIgnored(name) && !(OF_THE_HOST.includes(name) && !serverOf(req)),
  );
}

function has({ req, res }: Inputs, name: string): boolean {
  const [target, key] = [name.startsWith('req:') ? req : res, name.slice('req:'.length)];
  if (target === req && BAGS.has(key)) return isObject(req[key]);
  return (
    Object.hasOwn(target, key) || Object.getOwnPropertySymbols(target).some((each) => each.toString() === key)
  );
}

/** The properties in which a request differs from the one that had `properties`. */
export function oddProperties(inputs: Inputs, properties: readonly string[]): string[] {
  const own = propertiesOf(inputs, addedTo(inputs), true);
  return [
    ...properties.filter((name) => !own.includes(name) && !has(inputs, name) && !inputs.isIgnored(name)),
    ...own.filter((name) => !properties.includes(name)),
  ].map(publicName);
}
