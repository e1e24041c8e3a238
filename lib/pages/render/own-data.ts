// Keeps one request's own data out of a stored page: cookies, nonces, tokens, and query parameters that are not in
// the key. Middleware ahead of the look-up also runs on a hit, and gives each visitor their own cookies and nonces.
// So under `autoVary`, those that it sets do not prevent storing, unless the body contains them.
import { unescape } from 'node:querystring';
import { cookieLines, cookieSetBy, isSurelyNamed, NO_NAME, splitCookies } from '../../http/cookies';
import { decodeBody } from '../../http/encoding';
import { fieldText, type Fields } from '../../http/fields';
import { noncesIn } from '../../http/per-request';
import { finderIn, type Finder } from '../../http/plain-text';
import { droppedParameters, parameterName } from '../model/key';
import { interceptProperty } from '../model/properties';
import type { Capture } from './capture';
import { refusalFor, type Draft, type Feature, type Refusal } from './feature';
import type { PageRequest } from './page-request';

const LONG_VALUE = /[\w+/=-]{16,}/g;
const DELETES = /;\s*(max-age=0|expires=[^;]* 1970 )/i;
// These headers are not searched, because a short value could match their standard words and numbers.
const FIXED_WORDS = new Set(['content-type', 'cache-control', 'vary', 'expires', 'accept-ranges']);
// A value this short, such as the 1 in `?ref=1`, appears in most pages by chance.
const TINY = 2;

const cookiesOf = (fields: Fields): string[] => cookieLines((name) => fields[name]);
const noncesOf = (fields: Fields): string[] => noncesIn((name) => fields[name]);

/** A line that deletes a cookie has an empty value, and yet a real name. */
function nameToShow(line: string): string {
  const [cookie] = splitCookies(line);
  return cookie && (isSurelyNamed(cookie) || (cookie.name !== '' && DELETES.test(line)))
    ? cookie.name
    : NO_NAME;
}

/** The names of the cookies that prevent storing. One that outer middleware has removed counts too. */
export function blockingCookies(
  { request: { settings, requestState }, before, own: head }: Capture,
  final: Fields,
  allowsOuter = settings.autoVary !== undefined,
): string[] {
  const own = head?.fields ?? {};
  const lines = [...cookiesOf(own), ...(allowsOuter ? [] : cookiesOf(final))];
  if (lines.length === 0) return [];
  const allowed = [...(allowsOuter ? cookiesOf(before) : []), ...(requestState.holes?.cookies ?? [])];
  return [
    ...new Set(lines.filter((line) => !allowed.includes(line)).map((line) => `cookie:${nameToShow(line)}`)),
  ];
}

export function hasBlockingNonce({ request, before, own }: Capture, final: Fields): boolean {
  const allowed = request.settings.autoVary ? noncesOf(before) : [];
  return [...noncesOf(own?.fields ?? {}), ...noncesOf(final)].some((nonce) => !allowed.includes(nonce));
}

/** The secrets that a stored page must not contain: nonces, tokens, and long parts of the cookies being set. */
function secretsOf({ settings, requestState: { holes } }: PageRequest, final: Fields): [string, Refusal][] {
  if (!holes && !settings.autoVary) return [];
  const secrets = noncesOf(final).map((nonce): [string, Refusal] => [nonce, refusalFor('csp-nonce')]);
  for (const token of holes?.secrets().tokens ?? []) secrets.push([token, refusalFor('token-in-body')]);
  for (const { name, value } of cookiesOf(final).map(cookieSetBy)) {
    const parts = unescape(value).match(LONG_VALUE) ?? (value.length >= 16 ? [value] : []);
    for (const part of parts) secrets.push([part, refusalFor('token-in-body', [`cookie:${name}`])]);
  }
  return secrets;
}

/** Searches the whole response for the secrets, and for the parameters that are not in its key. */
export class WithOwnData implements Feature {
  readonly #dropped: string[][];
  #hasReadQuery = false;

  constructor(private readonly capture: Capture) {
    const { req, key, settings } = capture.request;
    this.#dropped = droppedParameters(key.url, settings);
    if (!('query' in req) || !this.#dropped.flat().some((text) => text !== '' && text.length <= TINY)) return;
    const get = (read: () => unknown): unknown => {
      this.#hasReadQuery = true;
      return read();
    };
    if (!interceptProperty(req, 'query', { get })) this.#hasReadQuery = true;
  }

  amend(draft: Draft, final: Fields): Draft | Refusal {
    const secrets = secretsOf(this.capture.request, final);
    if (this.#dropped.length === 0 && secrets.length === 0) return draft;
    const contains = this.#finder();
    if (!contains) return refusalFor(this.#dropped.length > 0 ? 'query-echo' : 'token-in-body');
    const echoed = this.#dropped.find((pair) => this.#isEchoed(pair, contains));
    if (echoed) return refusalFor('query-echo', [`query:${parameterName(echoed)}`]);
    return secrets.find(([secret]) => contains(secret))?.[1] ?? draft;
  }

  /** Searches the headers and the body. Absent if the body cannot be decoded. */
  #finder(): Finder | undefined {
    const { capture } = this;
    const edits = capture.edits().filter(([, name]) => !FIXED_WORDS.has(name.toLowerCase()));
    const coding = fieldText(capture.own?.fields['content-encoding']);
    const body = decodeBody(capture.body() as Buffer, coding, capture.request.settings.maxBodySize);
    return body && finderIn([...edits.flatMap(([, , value = '']) => value), body].join('\n'));
  }

  #isEchoed([name = '', value = '']: string[], contains: Finder): boolean {
    const shows = (part: string): boolean => (part.length > TINY || this.#hasReadQuery) && contains(part);
    // A name that the app has listed may appear in its own scripts, so only those that the visitor chose count.
    const isChosen = this.capture.request.settings.listsKeptParameters || /[^\w.-]/.test(name);
    // Behind the `&` of a URL, a name such as `amp;x` reads as an entity.
    return shows(value) || (isChosen && [name, `&${name}`].some(shows)) || contains(`${name}=${value}`);
  }
}
