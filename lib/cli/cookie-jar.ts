// The cookies that a browser would keep for one URL (RFC 6265 §5).
import { cookieSetBy, splitCookies, type Cookie } from '../http/cookies';

export class CookieJar {
  readonly #url: URL;
  #cookies: (Cookie & { path: string; expiresAt: number })[];

  /** `header` holds the cookies that the visitor starts with. */
  constructor(url: URL, header = '') {
    this.#url = url;
    this.#cookies = splitCookies(header).map((cookie) => ({ ...cookie, path: '/', expiresAt: Infinity }));
  }

  /** The cookies for the next request, those with longer paths first. */
  current(): Cookie[] {
    const living = this.#cookies.filter(({ expiresAt }) => expiresAt > Date.now());
    return living.sort((a, b) => b.path.length - a.path.length);
  }

  /** Takes a response's Set-Cookie lines. */
  keep(lines: readonly string[]): void {
    const { hostname, pathname, protocol } = this.#url;
    // Browsers trust the machine that they run on as they trust HTTPS.
    const isSecure = protocol === 'https:' || /^((.+\.)?localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
    for (const line of lines) {
      const attribute = (name: string, value = '[^;]*?'): string | undefined =>
        new RegExp(`.*;\\s*${name}\\s*=\\s*(${value})\\s*(;|$)`, 'i').exec(line)?.[1];
      const domain = attribute('domain')?.replace(/^\./, '').toLowerCase();
      const path = attribute('path', '/[^;]*?') ?? (pathname.slice(0, pathname.lastIndexOf('/')) || '/');
      if (domain && !`.${hostname}`.endsWith(`.${domain}`)) continue;
      if (!`${pathname}/`.startsWith(path.endsWith('/') ? path : `${path}/`)) continue;
      if (!isSecure && /;\s*secure\s*(;|=|$)/i.test(line)) continue;

      const maxAge = attribute('max-age', '-?\\d+');
      const time = maxAge ? Date.now() + Number(maxAge) * 1000 : Date.parse(attribute('expires') ?? '');
      const { name, value } = cookieSetBy(line);
      const pair = name ? `${name}=${value}` : value;
      this.#cookies = this.#cookies.filter((old) => old.name !== name || old.path !== path);
      this.#cookies.push({ name, pair, path, expiresAt: Number.isNaN(time) ? Infinity : time });
    }
  }
}
