// Reads a list of URLs or a sitemap, in whatever way it was saved.
import { gunzipSync } from 'node:zlib';
import { parser as xmlParser } from 'sax';
import { codeOf, messageOf } from '../common/errors';
import { MAX_FILE_SIZE } from './http-client';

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
