// Parses a CDN's URL. No error quotes any of it, because a malformed one may have its token anywhere.
import { toDelay } from '../common/duration';
import { DEFAULT_DEADLINE } from './provider';

const COMMON_SETTINGS = ['endpoint', 'deadline'];

export class CdnUrl {
  readonly scheme: string;
  readonly #authority: string;
  readonly #query: URLSearchParams;
  readonly #what: string;

  constructor(text: string, what: string) {
    this.#what = what;
    const parts = /^([a-z]+):\/\/([^/?#]*)\/?(?:\?([^#]*))?$/i.exec(text.trim());
    if (!parts) throw this.error('it must look like scheme://location?setting=value');
    this.scheme = (parts[1] ?? '').toLowerCase();
    this.#authority = parts[2] ?? '';
    this.#query = new URLSearchParams(parts[3]);
  }

  error(problem: string): TypeError {
    return new TypeError(`${this.#what}: cannot use the CDN's URL: ${problem}`);
  }

  allowSettings(own: readonly string[]): void {
    const known = [...COMMON_SETTINGS, ...own];
    const given = [...this.#query.keys()];
    if (given.some((name) => !known.includes(name)))
      throw this.error(`it has an unknown setting; the settings are ${known.join(', ')}`);
    if (new Set(given).size < given.length) throw this.error('a setting is given twice');
  }

  setting(name: string): string | undefined {
    return this.#query.get(name) ?? undefined;
  }

  /** Reads `HOST:PORT`. */
  address(defaultPort: number): string {
    const [, host, port = defaultPort] = /^(\[[\da-f:.]+\]|[\w.-]+)(?::(\d+))?$/i.exec(this.#authority) ?? [];
    const address = `${host}:${port}`;
    if (host !== undefined && Number(port) > 0 && URL.canParse(`http://${address}`)) return address;
    throw this.error(`it must look like ${this.scheme}://HOST:PORT, with a port from 1 to 65535`);
  }

  /** Reads `TOKEN@ID`. */
  account(idName: string): { token: string; id: string } {
    const [, token, id] = /^([\w.~+=-]+)@([\w-]+)$/.exec(this.#authority) ?? [];
    if (token !== undefined && id !== undefined) return { token, id };
    throw this.error(`it must look like ${this.scheme}://TOKEN@${idName}`);
  }

  /** Where the API is, with no slash at the end. */
  endpoint(usual: string): string {
    const text = this.setting('endpoint') ?? usual;
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (!url || !/^https?:$/.test(url.protocol) || url.href !== url.origin + url.pathname)
      throw this.error('endpoint must be an http or https URL with no login and no query');
    return url.href.replace(/\/$/, '');
  }

  deadline(): number {
    const text = this.setting('deadline');
    try {
      return text === undefined ? DEFAULT_DEADLINE : toDelay(text, 'deadline');
    } catch {
      throw this.error('deadline must be a duration above zero, such as 5 or 500ms');
    }
  }
}
