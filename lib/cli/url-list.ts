// Collects the URLs to warm from lists and sitemaps, in whatever way those were saved.
import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { parser as xmlParser } from 'sax';
import { codeOf, messageOf, show } from '../common/errors';
import { printError, type Invocation } from './command';
import { MAX_FILE_SIZE, readFile, requireHttpUrl, shown, toHttpUrl, type Client } from './http-client';

const MAX_URLS = 500_000;
const MAX_FILES = 1000;
const MAX_REDIRECTS = 5;

interface Entry {
  text: string;
  line: number;
  /** It has a comma, a semicolon or a space, which may be part of the URL or start another column. */
  mayHaveColumns?: boolean;
}

export interface UrlList {
  /** Whether the entries are further sitemaps. */
  isIndex: boolean;
  entries: Entry[];
}

function unpack(bytes: Buffer): Buffer {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_FILE_SIZE });
  } catch (cause) {
    if (codeOf(cause) === 'ERR_BUFFER_TOO_LARGE')
      throw new Error('it unpacks to more than 50 MiB', { cause });
    throw new Error(`its gzip is damaged: ${messageOf(cause)}`, { cause });
  }
}

function encodingOf(bytes: Buffer): string {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)) return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0)) return 'utf-16be';
  const declared = /^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)/i.exec(bytes.toString('latin1', 0, 200))?.[1];
  // A declaration that can be read byte by byte is not in UTF-16, whatever it says.
  return declared === undefined || /^utf-?16/i.test(declared) ? 'utf-8' : declared;
}

function decode(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return text;
  } catch {
    // Fail instead of guessing a code page, which could silently warm the wrong URLs.
  }
  throw new Error(`it is not valid ${encoding.toUpperCase()} text; save it as UTF-8`);
}

function readSitemap(xml: string): UrlList {
  const parser = xmlParser(true, { position: true });
  const entries: Entry[] = [];
  const open: string[] = [];
  let root = '';
  let text = '';
  const local = (name: string): string => name.slice(name.indexOf(':') + 1);
  parser.onerror = (error) => {
    throw new Error(`line ${parser.line + 1}: it is not well-formed XML: ${error.message.split('\n', 1)[0]}`);
  };
  parser.ontext = parser.oncdata = (more) => (text += more);
  parser.onopentag = ({ name }) => {
    root ||= local(name);
    if (root !== 'urlset' && root !== 'sitemapindex')
      throw new Error(`it is no sitemap: it starts with <${name}>`);
    open.push(name);
    text = '';
  };
  parser.onclosetag = (name) => {
    // At this depth only, which leaves out the <loc> of an image or a video.
    if (open.length === 3 && local(name) === 'loc')
      entries.push({ text: text.trim(), line: parser.line + 1 });
    open.pop();
  };
  parser.write(xml).close();
  return { isIndex: root === 'sitemapindex', entries };
}

/** A line without its comment. A spreadsheet quotes a cell that has a comma, and may leave empty cells after it. */
function entryOf(written: string, line: number): Entry {
  const quoted = /^"((?:[^"]|"")*)"[,;\s]*(\s#.*)?$/.exec(written)?.[1];
  if (quoted !== undefined) return { text: quoted.replaceAll('""', '"').trim(), line };
  let text = written.split(/(?:^|\s)#/, 1)[0] ?? '';
  while (/[,;\s]/.test(text.slice(-1))) text = text.slice(0, -1);
  return { text, line, mayHaveColumns: /^[^?]*[,;]|\s/.test(text) };
}

export function readUrlList(bytes: Buffer): UrlList {
  // A server may have compressed a .gz file again. Ctrl-Z is how some Windows tools end a file.
  const text = decode(unpack(unpack(bytes))).replace('\x1a', '');
  if (text.trimStart().startsWith('<')) return readSitemap(text.trimStart());
  const lines = text.split(/\r\n|[\r\n]/).map((line, index) => entryOf(line.trim(), index + 1));
  return { isIndex: false, entries: lines.filter((entry) => !/^(#|$)/.test(entry.text)) };
}

/** The pages that the command's sources name, each once. It rejects if any source is bad. */
export async function collectUrls({ positionals, values }: Invocation, client: Client): Promise<URL[]> {
  const givenBase = values.base === undefined ? undefined : requireHttpUrl(values.base, '--base');
  const pages = new Map<string, URL>();
  const read = new Set<string>();

  function resolve(text: string, from: URL | undefined, where: string): URL {
    const base = givenBase ?? from;
    const isPath = text.startsWith('/');
    if (isPath && !base)
      throw new Error(`${where}: ${show(text)} is a path; give --base URL to say of which site`);
    const url = toHttpUrl(text, isPath ? base?.href : undefined);
    if (!url || text.includes('\t') || /[\s,;]https?:\/\//i.test(text.split('?', 1)[0] ?? ''))
      throw new Error(`${where}: ${show(text)} is not one http or https URL, or a path that starts with "/"`);
    // A list from a server must not send our requests, and any --header with them, wherever it likes.
    if (from && !values['any-host'] && url.origin !== from.origin && url.origin !== base?.origin)
      throw new Error(`${where}: ${shown(url)} is on another site; give --any-host to allow that`);
    url.hash = '';
    return url;
  }

  async function download(url: URL, first = url, redirects = 0): Promise<Buffer> {
    if (redirects > MAX_REDIRECTS) throw new Error('it redirects too often');
    const { status, headers, body } = await client.get('file', url);
    if (status === 200) return body;
    if (status < 300 || status >= 400 || !headers.location) throw new Error(`the server answered ${status}`);
    const target = toHttpUrl(headers.location, url.href)?.href ?? headers.location;
    return download(resolve(target, first, 'its redirect'), first, redirects + 1);
  }

  async function add(source: string): Promise<void> {
    const url = toHttpUrl(source);
    const name = url ? shown(url) : source;
    // An index may name itself.
    if (read.has(name)) return;
    if (read.add(name).size > MAX_FILES) throw new Error(`there are more than ${MAX_FILES} sitemaps`);
    let list, urls;
    try {
      const bytes = url ? download(url) : readFile(name === '-' ? process.stdin : createReadStream(name));
      list = readUrlList(await bytes);
      urls = list.entries.map(({ text, line }) => resolve(text, url, `line ${line}`));
    } catch (cause) {
      throw new Error(`cannot read ${name}: ${messageOf(cause).replace(`${name}: `, '')}`, { cause });
    }
    const doubtful = list.entries.find((entry) => entry.mayHaveColumns);
    if (doubtful) {
      printError(
        `${name}, line ${doubtful.line}: ${show(doubtful.text)} is taken as one URL, as is each line like it. ` +
          'Remove any further column, or put the URL in quotes.',
      );
    }
    for (const entry of urls) {
      if (list.isIndex) await add(entry.href);
      else if (pages.set(entry.href, entry).size > MAX_URLS)
        throw new Error(`there are more than ${MAX_URLS} URLs`);
    }
  }

  for (const source of positionals) await add(source);
  if (pages.size === 0) throw new Error('the sources name no URL');
  return [...pages.values()];
}
