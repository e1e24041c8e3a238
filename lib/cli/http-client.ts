// The HTTP client of the CLI.
import http, { type IncomingHttpHeaders } from 'node:http';
import https from 'node:https';
import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { messageOf, redact, show, toDelay } from '../common/errors';
import { browserHeaders } from '../http/browser';
import { isToken, splitList } from '../http/fields';
import type { Flags } from './command';

type Headers = Record<string, string>;

export interface Reply {
  status: number;
  headers: IncomingHttpHeaders;
  /** Empty for a page. */
  body: Buffer;
  /** What cachepage said in Cache-Status, if anything. */
  cacheStatus: string | undefined;
  hit: boolean;
  detail: string | undefined;
}

/** The sitemap protocol's own limit, before and after unpacking. */
export const MAX_FILE_SIZE = 50 * 2 ** 20;

export function toHttpUrl(text: string, base?: string): URL | undefined {
  const url = URL.canParse(text, base) ? new URL(text, base) : undefined;
  return url && /^https?:$/.test(url.protocol) ? url : undefined;
}

export function requireHttpUrl(text: string, what: string): URL {
  const url = toHttpUrl(text);
  if (!url) throw new TypeError(`${what} must be a full http or https URL, got ${show(text)}`);
  return url;
}

export const shown = (url: URL): string => (url.username || url.password ? redact(url.href) : url.href);

export const pageHeaders = (url: URL): Headers => ({ 'user-agent': 'cachepage', ...browserHeaders(url) });

const FILE_HEADERS = { 'user-agent': 'cachepage', accept: '*/*', 'accept-encoding': 'gzip' };

/** All of a file. Rejects as soon as it is too large. */
export async function readFile(stream: Readable): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > MAX_FILE_SIZE) throw new Error('it is larger than 50 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Makes requests with the user's `--header` and `--timeout`. */
export class Client {
  readonly headers: Headers = {};
  readonly #timeout: number;

  constructor({ header = [], timeout }: Flags) {
    for (const line of header) {
      const [, name, value = ''] = /^([^:]*):([\t -~\x80-\xff]*)$/.exec(line) ?? [];
      if (!isToken(name)) throw new TypeError('--header must look like "Name: value"');
      this.headers[name.toLowerCase()] = value.trim();
    }
    this.#timeout = toDelay(timeout ?? 30, '--timeout');
  }

  /** One GET, with no redirect followed. Not `fetch`, whose own headers would pick another variant of a page. */
  async get(kind: 'page' | 'file', url: URL, more: Headers = {}): Promise<Reply> {
    const headers = { ...(kind === 'page' ? pageHeaders(url) : FILE_HEADERS), ...this.headers, ...more };
    const signal = AbortSignal.timeout(this.#timeout);
    try {
      const res = await new Promise<http.IncomingMessage>((resolve, reject) => {
        (url.protocol === 'https:' ? https : http).get(url, { headers, signal }, resolve).on('error', reject);
      });
      let body: Buffer = Buffer.alloc(0);
      // An event stream has no end to wait for.
      if (res.headers['content-type']?.startsWith('text/event-stream')) res.destroy();
      else if (kind === 'page') await finished(res.resume());
      else body = await readFile(res);
      const caches = splitList(String(res.headers['cache-status'] ?? ''));
      const cacheStatus = caches.findLast((member) => /^cachepage\b/.test(member));
      const hit = /;\s*hit\b/.test(cacheStatus ?? '');
      const detail = cacheStatus?.match(/\bdetail=([\w-]+)/)?.[1];
      return { status: res.statusCode ?? 0, headers: res.headers, body, cacheStatus, hit, detail };
    } catch (cause) {
      const problem = signal.aborted ? `no answer in ${this.#timeout} ms` : messageOf(cause);
      throw new Error(`${shown(url)}: ${problem}`, { cause });
    }
  }
}
