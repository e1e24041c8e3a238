// Decides from a response's final head whether it may be stored, and gives its cache policy or a reason why not.
import { STATUS_CODES } from 'node:http';
import compressible from 'compressible';
import {
  expiresLifetime,
  initialAge,
  parseCacheControl,
  secondsOf,
  YEAR,
  type Directives,
  type Instructions,
} from '../../http/cache-control';
import { fieldText, titleCase, type Fields } from '../../http/fields';
import type { Consent } from '../../http/response-headers';
import { mergeVary, parseVary } from '../../http/vary';
import { youngCopy } from '../../internals/v8';
import type { Reason } from '../../observe/reasons';
import type { BrowserLifetime, CachePolicy } from '../model/page';
import { DEFAULT_TIMEOUT, PARTIAL_STATUSES, type PageSettings } from '../model/settings';
import type { Visitor } from '../model/visitor';
import { sharingRefusal, type Sharing } from './access';

export interface ResponseFacts {
  settings: PageSettings;
  status: number;
  /** The headers as the handler left them. */
  own: Fields;
  /** The headers after every outer middleware has run. */
  final: Fields;
  instructions: Instructions;
  visitor: Visitor;
  hasPrincipal: boolean;
  /** Whether the response has a cookie, or a nonce, that prevents storing. See ../render/own-data.ts. */
  setsCookie: boolean;
  hasNonce: boolean;
  readsCookies: boolean;
  /** The request headers that the language in the page's key may have come from. */
  languageHeaders: readonly string[];
  /** Middleware behind the look-up has detected a language. Such middleware seldom adds to Vary. */
  detectsLanguageLate: boolean;
  consent: Consent;
  now: number;
  renderSeconds: number;
  /** Returns the `timeout` option in seconds. Called only if it is needed. */
  timeout(): number;
}

const ACCEPT_ENCODING = 'accept-encoding';
const ENDLESS = /^\s*(text\/event-stream|multipart\/x-mixed-replace)/i;
// Below this, the headers that compression adds outweigh what it saves.
export const MIN_COMPRESSED_SIZE = 1024;

/** `public, max-age=0` is the default of `sendFile` and `static`, so it does not show what the app wants. */
const isSendDefault = (directives: Directives): boolean =>
  directives.has('public') && secondsOf(directives, 'max-age') === 0 && !directives.has('s-maxage');

/** Follows RFC 9111 §3.5, except that `must-revalidate` does not count: apps often send it on personal pages. */
const saysPublic = (directives: Directives, consent: Consent): boolean =>
  !directives.has('private') &&
  ((directives.has('s-maxage') && consent.sMaxage) ||
    (directives.has('public') && consent.public && !isSendDefault(directives)));

function takesStatus({ status, settings: { statuses }, instructions }: ResponseFacts): boolean {
  const { directives, lifetime } = instructions;
  // RFC 9111 §5.2.2.3. The `no-store` that goes with this directive is obeyed all the same.
  if (directives.has('must-understand') && !(status in STATUS_CODES)) return false;
  return statuses === 'any'
    ? status === 200 || (status > 200 && Boolean(lifetime))
    : statuses.includes(status);
}

function headRefusals(facts: ResponseFacts): Reason[] {
  const { status, own, final, visitor, instructions } = facts;
  const found: Reason[] = [];
  if (facts.setsCookie) found.push('set-cookie');
  if (instructions.directives.has('no-store')) found.push('no-store');
  if (instructions.directives.has('private') && visitor.id === undefined) found.push('private');
  if (parseVary(final.vary)[0] === '*' || parseVary(own.vary)[0] === '*') found.push('vary-star');
  if (facts.hasNonce) found.push('csp-nonce');
  if (ENDLESS.test(fieldText(final['content-type']) ?? '') || final.trailer !== undefined)
    found.push('stream');
  if (PARTIAL_STATUSES.includes(status)) found.push('partial');
  else if (!takesStatus(facts)) found.push('status');
  return found;
}

function browserLifetime(timeout: number, { settings, final, now }: ResponseFacts): BrowserLifetime {
  // A browser cannot be reached by an expiry, so "until deleted" is not passed on to it.
  const asked = settings.browserTimeout?.(now) ?? (timeout === Infinity ? DEFAULT_TIMEOUT : timeout);
  const own = secondsOf(parseCacheControl(final['cache-control']), 'max-age') ?? expiresLifetime(final, now);
  const seconds = Math.min(asked === Infinity ? YEAR : asked, own ?? Infinity);
  const limit = seconds === 0 ? 0 : Math.min(Math.max(seconds, Math.min(timeout, YEAR)), own ?? Infinity);
  return youngCopy({ seconds, limit });
}

type Times = Omit<CachePolicy, keyof Sharing | 'isPersonal' | 'addedVary' | 'compress'>;

function timesOf(facts: ResponseFacts): Times | Reason {
  const { settings, now, own } = facts;
  const { directives, lifetime } = facts.instructions;
  const born = now - Math.round(initialAge(facts.final, now, facts.renderSeconds) * 1000);
  const noCache = directives.has('no-cache');
  const hasExplicitLifetime = settings.scope === 'site' && (lifetime !== undefined || noCache);
  const timeout = hasExplicitLifetime ? 0 : facts.timeout();
  if (!hasExplicitLifetime && timeout === 0) return 'no-lifetime';

  const cap = settings.maxTimeout(now);
  const end = hasExplicitLifetime
    ? Math.min(born + (lifetime ?? 0) * 1000, now + cap * 1000)
    : now + timeout * 1000;
  const freshUntil = noCache ? Math.min(end, now) : Math.round(end);
  const mustValidate = freshUntil <= now;
  // RFC 9111 §4.2.4. `s-maxage` forbids stale answers too, but not those that the app itself asks for.
  const strict = noCache || directives.has('must-revalidate') || directives.has('proxy-revalidate');
  const window = (directive: string, option: (now: number) => number): number => {
    const stated = secondsOf(directives, directive);
    const seconds = stated === undefined ? (mustValidate ? 0 : option(now)) : Math.min(stated, cap);
    return freshUntil + (strict ? 0 : seconds * 1000);
  };
  const refreshUntil = window('stale-while-revalidate', settings.staleWhileRevalidate);
  const rescueUntil = window('stale-if-error', settings.staleIfError);

  // Static files are cheap to revalidate, and would only evict pages.
  const checkable = (own.etag ?? own['last-modified']) !== undefined && !isSendDefault(directives);
  if (Math.max(refreshUntil, rescueUntil) <= now && !checkable) return noCache ? 'no-cache' : 'no-lifetime';
  return {
    born,
    freshUntil,
    refreshUntil,
    rescueUntil,
    mustValidate,
    allowsStale: !strict && !directives.has('s-maxage'),
    browser: hasExplicitLifetime || noCache ? undefined : browserLifetime(timeout, facts),
  };
}

/** The names in Vary. The handler's stay, even if outer middleware has overwritten the header. */
const namedInVary = ({ own, final }: ResponseFacts): readonly string[] =>
  own.vary === final.vary
    ? parseVary(own.vary)
    : parseVary([...parseVary(own.vary), ...parseVary(final.vary)]);

function getsCopies({ own, final, settings: { compress } }: ResponseFacts, appCompresses: boolean): boolean {
  if (compress === false || own['content-encoding'] !== undefined) return false;
  if (Number(own['content-length']) < MIN_COMPRESSED_SIZE) return false;
  if (parseCacheControl(final['cache-control']).has('no-transform')) return false;
  return appCompresses || (compress === true && compressible(fieldText(own['content-type']) ?? '') === true);
}

/** The request headers that our key depends on, which other caches need to find in Vary. */
function varyToAdd(facts: ResponseFacts, shared: boolean, compress: boolean): string {
  const names = facts.visitor.id === undefined ? [] : facts.visitor.credentials.map(titleCase);
  if (facts.settings.cookies.varies || (facts.readsCookies && !shared)) names.push('Cookie');
  names.push(...facts.languageHeaders);
  if (facts.detectsLanguageLate) names.push('Accept-Language');
  if (compress) names.push('Accept-Encoding');
  return names.length === 0 ? '' : mergeVary(undefined, names.join());
}

/** The request headers that the page's bytes depend on. */
function varyOf({ own, detectsLanguageLate }: ResponseFacts, named: readonly string[]): readonly string[] {
  // Vary on Accept-Encoding even if the app does not, or gzip could reach a client that cannot read it. Outer
  // compression middleware adds it too, but the bytes that we record are then the same for every client.
  const byEncoding = own['content-encoding'] !== undefined || parseVary(own.vary).includes(ACCEPT_ENCODING);
  const names = named.filter((name) => name !== ACCEPT_ENCODING);
  if (byEncoding) names.push(ACCEPT_ENCODING);
  if (detectsLanguageLate) names.push('accept-language');
  return parseVary(names.join());
}

/** Every reason why this response could not be stored, whoever had asked. It calls no function of the app's. */
export function refusalsOf(facts: ResponseFacts): Reason[] {
  const found = headRefusals(facts);
  const timeout = (): number => (facts.settings.options.timeout === 0 ? 0 : DEFAULT_TIMEOUT);
  const times = found.includes('no-store') || timesOf({ ...facts, timeout });
  return typeof times === 'string' ? [...found, times] : found;
}

export function decideStorage(facts: ResponseFacts): CachePolicy | Reason {
  const { settings, visitor } = facts;
  const { directives } = facts.instructions;
  const named = namedInVary(facts);
  const vary = varyOf(facts, named);
  const isPersonal = visitor.id !== undefined;
  const isPublic = !isPersonal && saysPublic(directives, facts.consent);
  const allowsAuthorization = !isPersonal && directives.has('s-maxage') && !directives.has('private');

  if (settings.anonymousOnly && facts.hasPrincipal) return 'user';
  const refusal = sharingRefusal(visitor, facts.hasPrincipal, { isPublic, allowsAuthorization, vary });
  const times = refusal ?? headRefusals(facts)[0] ?? timesOf(facts);
  if (typeof times === 'string') return times;
  if (Number(facts.own['content-length']) > settings.maxBodySize) return 'too-large';

  const [isNamed, isVaried] = [named.includes(ACCEPT_ENCODING), vary.includes(ACCEPT_ENCODING)];
  const compress = getsCopies(facts, isNamed && !isVaried);
  return youngCopy({
    isPublic,
    allowsAuthorization,
    isPersonal,
    vary,
    addedVary: varyToAdd(facts, isPublic, compress || (isVaried && !isNamed)),
    compress,
    isPrivate: undefined,
    properties: undefined,
    sharedByInputs: undefined,
    ...times,
  });
}
