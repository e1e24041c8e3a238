// What the trial knows of a request's inputs: their digests, which are tokens, and which must never be offered.
import { digest } from '../../common/hash';
import type { Inputs, Watcher } from '../auto-vary/auto-vary';
import { isToken } from '../holes/holes';
import { droppedParameters, parameterName } from '../model/key';
import { publicName, type Page } from '../model/page';
import { localsOf } from '../model/request';
import type { Draft, Feature } from '../render/feature';
import type { PageRequest } from '../render/job';

export type { Inputs, Watcher };

const MAX_PARAMETERS = 20;

const digestOf = (inputs: Inputs, name: string): string => digest(inputs.valueOf(name)).slice(0, 16);

/** A digest of each dropped parameter, keyed by the name under which `verify` reports it, such as `query:ref`. */
function parameterDigests({ key, settings }: PageRequest): Record<string, string> {
  const digests: Record<string, string> = {};
  for (const pair of droppedParameters(key.url, settings).slice(0, MAX_PARAMETERS)) {
    const name = `query:${parameterName(pair)}`;
    digests[name] = digest(`${digests[name] ?? ''}${pair.join('=')}`).slice(0, 16);
  }
  return digests;
}

/** Stores a digest of each input with the page, so that `verify` can name those that differ. */
export class WithDigests implements Feature {
  constructor(
    private readonly request: PageRequest,
    private readonly watcher: Watcher,
  ) {}

  amend(draft: Draft): Draft {
    const { names, inputs } = this.watcher.reads;
    const digests = Object.fromEntries([...names].map((name) => [name, digestOf(inputs, name)]));
    return { ...draft, observed: { ...digests, ...parameterDigests(this.request) } };
  }
}

/**
 * The inputs that differ from the stored render's. Two runs of a handler first diverge at an input that both
 * have read, so the stored page's list is enough.
 */
export function suspectsOf(request: PageRequest, inputs: Inputs, { observed }: Page): string[] {
  if (!observed) return [];
  const parameters = parameterDigests(request);
  const differing = Object.keys({ ...observed, ...parameters }).filter(
    (name) => observed[name] !== (name.startsWith('query:') ? parameters[name] : digestOf(inputs, name)),
  );
  return [...new Set(differing.map(publicName))];
}

/** A digest of each input that counts, by the name that `ignore` takes. */
export function digestsOf({ reads }: Watcher): Map<string, string> {
  const digests = new Map<string, string>();
  for (const name of reads.selecting())
    digests.set(publicName(name), (digests.get(publicName(name)) ?? '') + digestOf(reads.inputs, name));
  return digests;
}

/** The value of an input that is a local or a property of `req`. A getter of the app's may throw. */
function valueOf({ req, res }: PageRequest, input: string): unknown {
  const [, kind, key = ''] = /^(locals|req):(.*)/.exec(input) ?? [];
  try {
    return kind && Reflect.get((kind === 'req' ? req : localsOf(res)) ?? {}, key);
  } catch {
    return undefined;
  }
}

/** The token in a local, if a hole of the local's name would replace it. */
export function tokenIn(request: PageRequest, input: string): string | undefined {
  const value = /^locals:[\w$.-]+$/.test(input) && valueOf(request, input);
  return isToken(value) ? value : undefined;
}

export const TOKEN_NAME = /[cx]srf|nonce|token/i;
// `*` would ignore every input of its kind, and a long name has been chosen by a visitor.
const UNFIT_NAME = /\*|.{81}/s;
const OF_THE_VISITOR = /^(session:|header:cookie$|req:(cookies|signedCookies|rawHeaders|url|client)$)/;
const OF_ACCESS =
  /user(?!-?agent)|auth|admin|role|permission|logged|session|secret|passw|credential|api.?key/i;
const OF_THE_ADDRESS = /forwarded|[:_-]ips?\b|[a-z]I[Pp]\b|[aA]ddress/;

/**
 * Whether an input is, or may be a copy of, a credential, the user, a key of the session or the address. Equal
 * responses show nothing about those, as a guard may simply not have refused anyone yet.
 */
export function isBarred(request: PageRequest, input: string): boolean {
  const { req, settings } = request;
  const key = input.slice(input.indexOf(':') + 1);
  if (input.startsWith('cookie:') && settings.cookies.roleOf(key) === 'identifying') return true;
  if (input.startsWith('header:') && settings.credentialHeaders.includes(key)) return true;
  if ([UNFIT_NAME, OF_THE_VISITOR, OF_ACCESS, OF_THE_ADDRESS, TOKEN_NAME].some((each) => each.test(input)))
    return true;
  const value = valueOf(request, input);
  if (!value || typeof value === 'boolean' || typeof value === 'function') return false;
  const { session, sessionID, ip } = req as { session?: unknown; sessionID?: unknown; ip?: unknown };
  const parts = [req.user, req.auth, session].flatMap((each): unknown[] => Object.values(each ?? {}));
  return [req.user, req.auth, sessionID, ip, ...parts].includes(value);
}
