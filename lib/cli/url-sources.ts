// Collects the URLs to warm from lists and sitemaps.
import { createReadStream } from 'node:fs';
import { messageOf, show } from '../common/errors';
import { printError, type Invocation } from './command';
import { readFile, requireHttpUrl, shown, toHttpUrl, type Client } from './http-client';
import { readUrlList } from './url-list';

const MAX_URLS = 500_000;
const MAX_FILES = 1000;
const MAX_REDIRECTS = 5;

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
