// What the trial knows of a request's inputs: their digests, which are tokens, and which must never be offered.
import { digest } from '../../common/bytes';
import type { Inputs, Watcher } from '../auto-vary/auto-vary';
import { isToken } from '../holes/holes';
import { droppedParameters, parameterName } from '../model/key';
import { publicName, type Page } from '../model/page';
import { localsOf } from '../model/request';
import type { Feature } from '../render/feature';
import type { PageRequest } from '../render/page-request';

export type { Inputs, Watcher };

const MAX_PARAMETERS = 20;

const shortDigest = (text: string): string => digest(text).slice(0, 16);

/** A digest of each of these inputs, and of each dropped parameter, such as `query:ref`, whether it is read or not. */
function digestsOf(
  { key, settings }: PageRequest,
  inputs: Inputs,
  names: Iterable<string>,
): Record<string, string> {
  const parameters: Record<string, string> = {};
  for (const pair of droppedParameters(key.url, settings).slice(0, MAX_PARAMETERS)) {
    const name = `query:${parameterName(pair)}`;
    parameters[name] = shortDigest(`${parameters[name] ?? ''}${pair.join('=')}`);
  }
  return {
    ...Object.fromEntries([...names].map((name) => [name, shortDigest(inputs.valueOf(name))])),
    ...parameters,
  };
}

/** Stores the digests with the page, so that `verify` can name those that differ. */
export const withDigests = (request: PageRequest, { inputs, names }: Watcher): Feature => ({
  amend: (draft) => ({ ...draft, observed: digestsOf(request, inputs, names) }),
});

/**
 * The inputs that differ from the stored render's. Two runs of a handler first diverge at an input that both
 * have read, so the stored page's list is enough.
 */
export function suspectsOf(request: PageRequest, inputs: Inputs, { observed }: Page): string[] {
  if (!observed) return [];
  const digests = digestsOf(request, inputs, Object.keys(observed));
  const differing = Object.keys(digests).filter((name) => digests[name] !== observed[name]);
  return [...new Set(differing.map(publicName))];
}

/** The value of an input that is a local or a property of `req`. A getter of the app's may throw. */
function valueOf({ req, res }: Inputs, input: string): unknown {
  const [, kind, key = ''] = /^(locals|req):(.*)/.exec(input) ?? [];
  try {
    return kind && Reflect.get((kind === 'req' ? req : localsOf(res)) ?? {}, key);
  } catch {
    return undefined;
  }
}

/** The token in a local, if a hole of the local's name would replace it. */
export function tokenIn(inputs: Inputs, input: string): string | undefined {
  const value = /^locals:[\w$.-]+$/.test(input) && valueOf(inputs, input);
  return isToken(value) ? value : undefined;
}

export const TOKEN_NAME = /[cx]srf|nonce|token/i;
// `*` would ignore every input of its kind, and a long name has been chosen by a visitor.
const UNFIT_NAME = /\*|.{81}/s;
const OF_THE_VISITOR = /^req:(cookies|signedCookies|url|client)$/;
const OF_ACCESS =
  /user(?!-?agent)|auth|admin|role|permission|logged|session|secret|passw|credential|api.?key/i;
const OF_THE_ADDRESS = /forwarded|[:_-]ips?\b|[a-z]I[Pp]\b|[aA]ddress/;

/**
 * Whether an input is, or may be a copy of, a credential, the user, a key of the session or the address. Equal
 * responses show nothing about those, as a guard may simply not have refused anyone yet.
 */
export function isBarred(inputs: Inputs, input: string): boolean {
  const { req } = inputs;
  const patterns = [UNFIT_NAME, OF_THE_VISITOR, OF_ACCESS, OF_THE_ADDRESS, TOKEN_NAME];
  if (inputs.isIdentifying(input) || patterns.some((each) => each.test(input))) return true;
  const value = valueOf(inputs, input);
  if (!value || typeof value === 'boolean' || typeof value === 'function') return false;
  const parts = [req.user, req.auth, req.session].flatMap((each): unknown[] => Object.values(each ?? {}));
  return [req.user, req.auth, req.sessionID, req.ip, ...parts].includes(value);
}
