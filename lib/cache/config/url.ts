// Parses a cache's URL.
import { fileURLToPath } from 'node:url';
import type { Address } from '../../backends/connecting';
import { redact } from '../../common/errors';

/** A cache URL taken apart. The WHATWG parser cannot do it: it takes no list of hosts. */
export class CacheUrl {
  readonly scheme: string;
  readonly query: URLSearchParams;
  readonly authority: string;
  readonly path: string;
  readonly #text: string;
  readonly #what: string;

  constructor(text: string, what: string) {
    this.#text = text.trim();
    this.#what = what;
    const parts = /^([a-z][a-z\d+]*):\/\/([^/?#]*)([^?#]*)(?:\?([^#]*))?$/i.exec(this.#text);
    if (!parts) throw this.error('it must look like scheme://location?setting=value, with any "#" as %23');
    this.scheme = (parts[1] ?? '').toLowerCase();
    this.authority = parts[2] ?? '';
    this.path = parts[3] ?? '';
    this.query = new URLSearchParams(parts[4]);
    // What follows a raw "/" or "?" in a password would be read, and shown, as a path or a setting.
    const strayAt = (this.authority !== '' && this.path.includes('@')) || parts[4]?.includes('@');
    if (strayAt && !['file', 'sqlite'].includes(this.scheme)) {
      throw this.error('percent-encode "/", "?" and "@" in a password or a setting');
    }
  }

  error(problem: string): TypeError {
    return new TypeError(`${this.#what}: cannot use the cache URL "${redact(this.#text)}": ${problem}`);
  }

  /** The URL without its query, and with the login left out. */
  get location(): string {
    return `${this.scheme}://${this.hosts}${this.path}`;
  }

  get hosts(): string {
    return this.authority.slice(this.authority.lastIndexOf('@') + 1);
  }

  login(): { username: string | undefined; password: string | undefined } {
    const login = this.authority.slice(0, Math.max(0, this.authority.lastIndexOf('@')));
    const [username = '', ...password] = login.split(':');
    return {
      username: this.decode(username) || undefined,
      password: this.decode(password.join(':')) || undefined,
    };
  }

  /** A query argument that has to be a whole number. */
  integer(name: string): number | undefined {
    const text = this.query.get(name);
    if (text !== null && !/^\d{1,6}$/.test(text))
      throw this.error(`${name} must be a whole number below a million`);
    return text === null ? undefined : Number(text);
  }

  addresses(defaultPort: number): Address[] {
    const list = this.hosts.split(/[;,]/).filter((host) => host !== '');
    if (list.length === 0) throw this.error('it names no server');
    return list.map((text) => {
      const [, ipv6, name, digits] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d+))?$/i.exec(text) ?? [];
      const host = ipv6 ?? name;
      const port = Number(digits ?? defaultPort);
      if (host === undefined || port < 1 || port > 65_535) {
        throw this.error('a server must be host, host:port or [IPv6]:port, with a port from 1 to 65535');
      }
      return { host, port };
    });
  }

  /** The file or directory that the URL names: `file:///var/cache` or `file:///C:/cache`. */
  filePath(windows = process.platform === 'win32'): string {
    const text = this.authority + this.path;
    // A drive letter in the host's place, as in file://C:\cache, can mean only one thing.
    const rooted = /^[a-z]:/i.test(text) ? `/${text}` : text;
    try {
      if (rooted.length > 1) return fileURLToPath(`file://${rooted}`, { windows });
    } catch {
      // The message below covers each way to be malformed.
    }
    throw this.error(
      `it needs an absolute path, as in ${this.scheme}:///var/cache/site, with any "%" as %25`,
    );
  }

  decode(text: string): string {
    try {
      return decodeURIComponent(text);
    } catch {
      throw this.error('a "%" must be written as %25');
    }
  }
}
