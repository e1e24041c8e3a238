// The cookies that a browser would keep for one URL (RFC 6265 §5).
import { cookieSetBy, splitCookies } from '../http/cookies';

interface Kept {
  name: string;
  pair: string;
  path: string;
  expiresAt: number;
}

function attributesOf(line: string): Map<string, string> {
  const pairs = line
    .split(';')
    .slice(1)
    .map((part) => part.split(/=(.*)/s).map((text) => text.trim()));
  return new Map(pairs.map(([name = '', value = '']) => [name.toLowerCase(), value]));
}

function expiryOf(attributes: Map<string, string>): number {
  const maxAge = attributes.get('max-age') ?? '';
  if (/^-?\d+$/.test(maxAge)) return Date.now() + Number(maxAge) * 1000;
  const date = Date.parse(attributes.get('expires') ?? '');
  return Number.isNaN(date) ? Infinity : date;
}

export class CookieJar {
  readonly #url: URL;
  #cookies: Kept[];

  /** `header` holds the cookies that the visitor starts with. */
  constructor(url: URL, header = '') {
    this.#url = url;
    this.#cookies = splitCookies(header).map((cookie) => ({ ...cookie, path: '/', expiresAt: Infinity }));
  }

  /** The cookies for the next request, those with longer paths first. */
  current(): { name: string; pair: string }[] {
    const now = Date.now();
    return this.#cookies
      .filter(({ expiresAt }) => expiresAt > now)
      .sort((a, b) => b.path.length - a.path.length);
  }

  /** Takes a response's Set-Cookie lines. */
  keep(lines: readonly string[]): void {
    const { pathname } = this.#url;
    for (const line of lines) {
      const attributes = attributesOf(line);
      const given = attributes.get('path') ?? '';
      const path = given.startsWith('/') ? given : pathname.slice(0, pathname.lastIndexOf('/')) || '/';
      if (!this.#wouldReturn(path, attributes)) continue;
      const { name, value } = cookieSetBy(line);
      this.#cookies = this.#cookies.filter((old) => old.name !== name || old.path !== path);
      this.#cookies.push({
        name,
        pair: name ? `${name}=${value}` : value,
        path,
        expiresAt: expiryOf(attributes),
      });
    }
  }

  #wouldReturn(path: string, attributes: Map<string, string>): boolean {
    const { hostname, pathname, protocol } = this.#url;
    const domain = attributes.get('domain')?.replace(/^\./, '').toLowerCase();
    // Browsers trust the machine that they run on as they trust HTTPS.
    const isSecure = protocol === 'https:' || /^((.+\.)?localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
    return (
      (!domain || `.${hostname}`.endsWith(`.${domain}`)) &&
      `${pathname}/`.startsWith(path.endsWith('/') ? path : `${path}/`) &&
      (isSecure || !attributes.has('secure'))
    );
  }
}
