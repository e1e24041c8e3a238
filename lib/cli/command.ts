// What all commands share: their flags and their output. Wrong usage is a `TypeError`, as any bad argument is.
import type { parseArgs } from 'node:util';

/** Each flag as `parseArgs` takes it, with its value and its meaning for `--help`. */
export const FLAGS = {
  cache: { type: 'string', help: ['URL', "the app's cache, with the same key_prefix (default: CACHE_URL)"] },
  cdn: { type: 'string', multiple: true, help: ['URL', 'a CDN to purge; one for each (default: CDN_URL)'] },
  prefix: { type: 'boolean', help: ['PATH...', 'also expire all that lies below these paths'] },
  tag: { type: 'boolean', help: ['TAG...', 'these are tags'] },
  header: {
    type: 'string',
    short: 'H',
    multiple: true,
    help: ['"N: V"', 'a request header; may be repeated (-H)'],
  },
  timeout: { type: 'string', help: ['TIME', 'the longest that one request may take (default: 30 seconds)'] },
  base: { type: 'string', help: ['URL', 'the site that paths in a list belong to'] },
  concurrency: { type: 'string', help: ['N', 'how many requests at once (default: 4)'] },
  'any-host': { type: 'boolean', help: ['', 'let a fetched sitemap name other sites than its own'] },
  'dry-run': { type: 'boolean', help: ['', 'only print the SQL, or the URLs to warm'] },
} as const;

export type Flags = ReturnType<typeof parseArgs<{ options: typeof FLAGS }>>['values'];

/** The command line, as `parseArgs` gives it. */
export interface Invocation {
  values: Flags;
  positionals: string[];
  tokens: { kind: string; name?: string; value?: string | undefined }[];
}

/** Replaces control characters, so that text from a server or a file cannot send terminal escapes. */
const printable = (text: string): string => text.replace(/[^\n\x20-\x7e\xa0-\uffff]/g, '?');

export const print = (line: string): void => void process.stdout.write(`${printable(line)}\n`);

export const printError = (line: string): void =>
  void process.stderr.write(`cachepage: ${printable(line)}\n`);
