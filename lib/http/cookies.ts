// Parses the Cookie header, and lists the analytics cookies.
import { nameMatcher, type FieldValue } from './fields';

export interface Cookie {
  name: string;
  /** The pair as it was sent. */
  pair: string;
}

/** Returns every cookie. The `cookie` package drops repeated and nameless ones, which may still identify someone. */
export function splitCookies(header: string): Cookie[] {
  const cookies: Cookie[] = [];
  for (const part of header.split(';')) {
    const pair = part.trim();
    if (pair !== '') cookies.push({ name: pair.slice(0, Math.max(0, pair.indexOf('='))).trim(), pair });
  }
  return cookies;
}

/** Whether a cookie's name is known to be one. `abc=` may as well be a nameless value with Base64 padding. */
export const isSurelyNamed = ({ name, pair }: Cookie): boolean => name !== '' && !/^[^=]*=+$/.test(pair);

/** What diagnostics show in the place of any other name. */
export const NO_NAME = '(no name)';

/** Cookies that only scripts in the browser read. `_ga*` is not used, as it would match `_gateway_session`. */
export const isAnalyticsCookie = nameMatcher(
  [
    '_ga _ga_* _gac_* _gaexp _gali _gat _gat_* _gid _gcl_* _dc_gtm_* __utm* __gads __gpi', // Google
    '_fbp _fbc _clck _clsk _uetsid _uetvid _ttp _pin_unauth', // Meta, Microsoft, TikTok, Pinterest
    '_hj* _pk_id.* _pk_ses.* _pk_ref.* __hstc __hssc __hssrc', // Hotjar, Matomo, HubSpot
  ].flatMap((names) => names.split(' ')),
);

/** Cookies of load balancers and bot managers. `AWSELB` is exact, as `AWSELBAuthSessionCookie-0` is a login. */
export const isInfrastructureCookie = nameMatcher(
  [
    'AWSALB AWSALBCORS AWSALBTG AWSALBTGCORS AWSELB AWSELBCORS GCLB', // Amazon, Google
    'ARRAffinity* ApplicationGatewayAffinity* ASLBSA* BIGipServer*', // Microsoft, F5
    '__cflb __cf_bm cf_clearance _cfuvid __cfruid', // Cloudflare
    '_abck ak_bmsc bm_sv incap_ses_* visid_incap_* nlbi_* datadome', // Akamai, Imperva, DataDome
  ].flatMap((names) => names.split(' ')),
);

/** A response's Set-Cookie lines. */
export function cookieLines(header: (name: string) => FieldValue): string[] {
  const [lines, more] = [header('set-cookie'), header('set-cookie2')];
  return (lines ?? more) === undefined ? [] : [lines ?? [], more ?? []].flat().map(String);
}

/** The name and the value that a Set-Cookie line sets. */
export function cookieSetBy(line: string): { name: string; value: string } {
  const [{ name, pair } = { name: '', pair: '' }] = splitCookies(line);
  return { name, value: pair.slice(pair.indexOf('=') + 1) };
}
