// Parses the Cookie header, and lists the analytics cookies.
import { nameMatcher } from './fields';

export interface Cookie {
  name: string;
  /** The pair as it was sent. */
  pair: string;
}

/** Every pair. The `cookie` package drops repeated and nameless ones, which may still identify someone. */
export function splitCookies(header: string): Cookie[] {
  const cookies: Cookie[] = [];
  for (const part of header.split(';')) {
    const pair = part.trim();
    if (pair !== '') cookies.push({ name: pair.slice(0, Math.max(0, pair.indexOf('='))).trim(), pair });
  }
  return cookies;
}

/** Cookies that only scripts in the browser read. Not a bare `_ga*`, which would take `_gateway_session`. */
export const isAnalyticsCookie = nameMatcher(
  [
    '_ga _ga_* _gac_* _gaexp _gali _gat _gat_* _gid _gcl_* _dc_gtm_* __utm* __gads __gpi', // Google
    '_fbp _fbc _clck _clsk _uetsid _uetvid _ttp _pin_unauth', // Meta, Microsoft, TikTok, Pinterest
    '_hj* _pk_id.* _pk_ses.* _pk_ref.* __hstc __hssc __hssrc', // Hotjar, Matomo, HubSpot
  ].flatMap((names) => names.split(' ')),
);

export function setsCookie(has: (name: string) => boolean): boolean {
  return has('set-cookie') || has('set-cookie2');
}
