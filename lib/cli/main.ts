// Parses the command line, and runs the command.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { messageOf, show } from '../common/errors';
import { FLAGS, print, printError, type Invocation } from './command';
import { inspect } from './inspect';
import { check, clear, createCacheTable, expire } from './store-commands';
import { warm } from './warm';

interface Command {
  summary: string;
  /** `NAME` for exactly one, or `NAME...` for one or more. */
  operand?: [name: string, help: string];
  flags: (keyof typeof FLAGS)[];
  /** Gives `false` if it has printed a failure. */
  run: (invocation: Invocation) => Promise<boolean | void>;
}

export const COMMANDS: Record<string, Command> = {
  expire: {
    summary: 'Expire pages by path, prefix or tag.',
    operand: ['PATH...', 'a path that starts with "/", or a full URL'],
    flags: ['cache', 'cdn', 'prefix', 'tag'],
    run: expire,
  },
  clear: {
    summary: "Remove a cache's pages and values, and spare other prefixes.",
    flags: ['cache', 'cdn'],
    run: clear,
  },
  check: {
    summary: 'Write, read and remove an entry on each server, and try each CDN.',
    flags: ['cache', 'cdn'],
    run: check,
  },
  createcachetable: {
    summary: 'Make the table of a PostgreSQL or SQLite cache, unless it is there.',
    flags: ['cache', 'dry-run'],
    run: createCacheTable,
  },
  warm: {
    summary: 'Request the URLs of a sitemap or a list from a running site.',
    operand: ['SOURCE...', 'a file, a URL, or - for standard input; up to 50 MiB each'],
    flags: ['header', 'timeout', 'base', 'concurrency', 'any-host', 'dry-run'],
    run: warm,
  },
  inspect: {
    summary: 'Request a page as two visitors, and say whether and why it was cached.',
    operand: ['URL', "the page's full http or https URL"],
    flags: ['header', 'timeout'],
    run: inspect,
  },
};

const EXIT_CODES = 'Exit codes: 0 done, 1 failed, 2 wrong usage.';

const columns = (rows: [string, string][]): string =>
  rows.map(([term, text]) => `  ${term.padEnd(18)}${text}`).join('\n');

const OVERVIEW = `Usage: cachepage COMMAND [options]

${columns(Object.entries(COMMANDS).map(([name, { summary }]) => [name, summary]))}

The first four take the cache's URL from --cache URL, or else from CACHE_URL.
The first three also reach the CDN that --cdn URL or CDN_URL names.
"cachepage COMMAND --help" shows a command's options, and --version the version.
${EXIT_CODES}`;

function version(): string {
  const manifest = readFileSync(join(__dirname, '../../../package.json'), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}

async function dispatch([name, ...given]: string[]): Promise<boolean | void> {
  if (name === undefined) throw new TypeError(`a command is needed\n\n${OVERVIEW}`);
  if (['--help', '-h', 'help'].includes(name)) return print(OVERVIEW);
  if (name === '--version') return print(version());
  if (!Object.hasOwn(COMMANDS, name)) throw new TypeError(`unknown command ${show(name)}\n\n${OVERVIEW}`);
  const { summary, operand, flags, run } = COMMANDS[name] as Command;

  const args = given.flatMap((arg) => /^(--tag|--prefix)=(.*)$/s.exec(arg)?.slice(1) ?? [arg]);
  const own = Object.fromEntries(flags.map((flag) => [flag, FLAGS[flag]])) as typeof FLAGS;
  const options = { ...own, help: { type: 'boolean', short: 'h' } } as const;
  const invocation = parseArgs({ args, options, allowPositionals: true, tokens: true });
  const usage = `Usage: cachepage ${name}${operand ? ` ${operand[0]}` : ''} [options]`;
  if (invocation.values.help) {
    const rows = flags.map((flag): [string, string] => [`--${flag} ${own[flag].help[0]}`, own[flag].help[1]]);
    return print([usage, summary, columns(operand ? [operand, ...rows] : rows), EXIT_CODES].join('\n\n'));
  }
  const { length } = invocation.positionals;
  if (operand && length === 0) throw new TypeError(`too few arguments. ${usage}`);
  if (length > (operand ? 1 : 0) && !operand?.[0].endsWith('...'))
    throw new TypeError(`too many arguments. ${usage}`);
  return run(invocation);
}

/** `cachepage --cache URL check` means the same as `cachepage check --cache URL`. */
function commandFirst(args: string[]): string[] {
  let taken = 0;
  while (/^--(cache|cdn)(=|$)/.test(args[taken] ?? '')) taken += args[taken]?.includes('=') ? 1 : 2;
  return [...args.slice(taken, taken + 1), ...args.slice(0, taken), ...args.slice(taken + 1)];
}

/** Returns the exit code. */
export async function main(args: string[]): Promise<number> {
  try {
    return (await dispatch(commandFirst(args))) === false ? 1 : 0;
  } catch (error) {
    printError(messageOf(error).replace(/^cachepage: /, ''));
    return (error as Error).name === 'TypeError' ? 2 : 1;
  }
}
