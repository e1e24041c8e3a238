// The `warm` command, which requests pages to fill the cache.
import { mapLimit } from '../common/async';
import { messageOf, toInteger } from '../common/errors';
import { titleCase } from '../http/fields';
import { parseVary } from '../http/vary';
import { explain } from '../observe/reasons';
import { print, type Invocation } from './command';
import { Client, pageHeaders, shown } from './http-client';
import { collectUrls } from './url-list';

const OUTCOMES = ['warmed', 'already cached', 'not cacheable', 'failed'] as const;

interface Result {
  url: URL;
  outcome: (typeof OUTCOMES)[number];
  /** Why it is not cacheable, or how it failed. */
  cause?: string;
  /** What a cached page varies on. */
  vary?: readonly string[];
  isEncoded?: boolean;
}

const BAR_WIDTH = 30;
const FAILURES_SHOWN = 20;
// A new visitor who opens a page sends none of these, and nor do we.
const UNSENT = ['cookie', 'authorization', 'origin'];
const SAFARI_CODINGS = 'gzip, deflate, br';

/** Redrawn in place on a terminal. In a log, it is a line for each tenth. */
function progressBar(total: number): () => void {
  const { isTTY } = process.stderr;
  const steps = isTTY ? 200 : 10;
  let done = 0;
  return () => {
    done++;
    if (Math.floor((done * steps) / total) === Math.floor(((done - 1) * steps) / total)) return;
    const bar = `[${'#'.repeat(Math.floor((done * BAR_WIDTH) / total)).padEnd(BAR_WIDTH, '-')}] ${done}/${total}`;
    process.stderr.write(isTTY ? `\r${bar}${done === total ? '\n' : ''}` : `${bar}\n`);
  };
}

async function warmOne(url: URL, client: Client, more?: Record<string, string>): Promise<Result> {
  try {
    const { status, headers, cacheStatus, hit, detail } = await client.get('page', url, more);
    const page = { url, vary: parseVary(headers.vary), isEncoded: 'content-encoding' in headers };
    if (hit || (cacheStatus && !detail)) return { ...page, outcome: hit ? 'already cached' : 'warmed' };
    if (status >= 400) throw new Error(`${shown(url)}: the server answered ${status}`);
    return { url, outcome: 'not cacheable', cause: detail ?? 'no Cache-Status from cachepage' };
  } catch (error) {
    return { url, outcome: 'failed', cause: messageOf(error) };
  }
}

const count = ({ length }: Result[]): string => `${length} URL${length === 1 ? '' : 's'}`;

function summarise(results: Result[], seconds: number): void {
  const all = (outcome: Result['outcome']): Result[] => results.filter((each) => each.outcome === outcome);
  const counts = OUTCOMES.map((outcome) => `${all(outcome).length} ${outcome}`);
  print(`Requested ${count(results)} in ${seconds.toFixed(1)} s: ${counts.join(', ')}.`);
  for (const reason of new Set(all('not cacheable').map(({ cause = '' }) => cause))) {
    const alike = results.filter(({ cause }) => cause === reason);
    const { url } = alike[0] as Result;
    print(`  ${reason}: ${count(alike)}, such as ${shown(url)} ${explain(reason)?.meaning ?? ''}`);
  }
  const failed = all('failed');
  for (const { cause } of failed.slice(0, FAILURES_SHOWN)) print(`  failed: ${cause}`);
  if (failed.length > FAILURES_SHOWN) print(`  and ${failed.length - FAILURES_SHOWN} more`);
}

/** Names the headers by which a browser may still miss. */
async function reportVariants(results: Result[], client: Client): Promise<void> {
  for (const name of new Set(results.flatMap(({ vary = [] }) => vary))) {
    if (UNSENT.includes(name) || name in client.headers) continue;
    const varied = results.filter(({ vary }) => vary?.includes(name));
    const url = (varied.find(({ isEncoded }) => isEncoded) ?? varied[0])?.url as URL;
    // Vary names Accept-Encoding even where one stored page serves every coding, so only a second request can tell.
    const retry =
      name === 'accept-encoding' ? await warmOne(url, client, { [name]: SAFARI_CODINGS }) : undefined;
    if (retry?.outcome === 'already cached') continue;
    const value = pageHeaders(url)[name];
    const sent = value === undefined ? 'without it' : `for "${value}"`;
    print(
      `  varies on ${titleCase(name)}: ${count(varied)}, such as ${shown(url)}, warmed ${sent}. ` +
        `A browser that sends another value misses; warm again with --header "${titleCase(name)}: VALUE".`,
    );
  }
}

export async function warm(invocation: Invocation): Promise<boolean | void> {
  const { values } = invocation;
  const client = new Client(values);
  const concurrency = toInteger(values.concurrency ?? 4, '--concurrency', 1);
  const urls = await collectUrls(invocation, client);
  if (values['dry-run']) return urls.map(shown).forEach(print);

  const started = performance.now();
  const advance = progressBar(urls.length);
  const results = await mapLimit(urls, concurrency, (url) => warmOne(url, client).finally(advance));
  summarise(results, (performance.now() - started) / 1000);
  await reportVariants(results, client);
  return results.every(({ outcome }) => outcome !== 'failed');
}
