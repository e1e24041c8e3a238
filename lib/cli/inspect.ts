// The `inspect` command, which reports how a URL is cached.
import { setTimeout as sleep } from 'node:timers/promises';
import { show } from '../common/errors';
import { cookieSetBy } from '../http/cookies';
import { adviceFor, INSPECT_HEADER } from '../observe/advice';
import { explain } from '../observe/reasons';
import { print, type Invocation } from './command';
import { CookieJar } from './cookie-jar';
import { Client, requireHttpUrl, type Reply } from './http-client';

// A page is stored just after it has been sent, and the next request may reach another process.
const PAUSE = 150;
const OBSTACLES = /; obstacles="([\w -]*)"/;

const NO_STATUS = `Not cached by cachepage: the response has no Cache-Status from it.
Check that the cache is mounted ahead of this route, and that no proxy removes the header.`;
const VERIFIED = `Not served from the cache: it would have been a hit, but \`verify\` ran the handler to compare the two.
At \`verify: 1\` every request is rendered. The dashboard shows any mismatch.`;
const FAILED = 'The handler ran and failed, and an old page was sent in its place (stale-if-error).';
const VALIDATED = `Not served from the cache: the handler ran, and confirmed the stored page with a 304.
What to do: Give the page a lifetime. One that is \`no-cache\` or \`max-age=0\` is checked on each request.`;
const LOST =
  'Not cached: the page could be kept, but the second request did not find it.\n' +
  'It may have reached another process with a memory cache of its own, the store may be dummy:// or failing, ' +
  'the page may vary on a cookie that has changed, or the body may be too large or cut short. ' +
  'Run the app with DEBUG=cachepage to see which.';

interface Visit extends Reply {
  /** The names of the cookies that the request had. */
  sent: string[];
}

/** Gives a function that requests the page as one browser would, and prints a line about it. */
function visitor(label: string, url: URL, client: Client, cookies?: string): () => Promise<Visit> {
  const jar = new CookieJar(url, cookies);
  let count = 0;
  return async () => {
    const sent = jar.current();
    const cookie = sent.map(({ pair }) => pair).join('; ');
    const started = performance.now();
    const reply = await client.get('page', url, { [INSPECT_HEADER]: '1', ...(cookie && { cookie }) });
    const took = (performance.now() - started).toFixed(0);
    jar.keep(reply.headers['set-cookie'] ?? []);
    const status = reply.cacheStatus?.replace(OBSTACLES, '') ?? 'no Cache-Status';
    print(`${label}, request ${++count}: ${reply.status} in ${took} ms, ${status}`);
    return { ...reply, sent: sent.map(({ name }) => name) };
  };
}

/** Whether the page was rendered, and Cache-Status gives no reason not to store it. */
const isPlainMiss = ({ cacheStatus, hit, detail }: Reply): boolean =>
  cacheStatus !== undefined && !hit && !detail && !cacheStatus.includes('fwd-status=304');

/** The line that names the cookies behind a reason, if there are any. */
function cookiesBehind({ detail, sent, headers }: Visit): string {
  const set = (headers['set-cookie'] ?? []).map((line) => cookieSetBy(line).name);
  const names = [...new Set(detail === 'cookie' ? sent : detail === 'set-cookie' ? set : [])].map(show);
  return names.length > 0 ? `Cookies ${detail === 'cookie' ? 'sent' : 'set'}: ${names.join(', ')}\n` : '';
}

/** What came of a visit. `earlier` is the same visitor's request before it. */
function conclusion(visit: Visit, earlier?: Visit): string {
  const { cacheStatus, hit, detail } = visit;
  if (!cacheStatus) return NO_STATUS;
  if (hit) {
    let how = earlier ? 'the second request was a hit' : 'the first request was a hit';
    if (earlier?.hit) how = 'both requests were hits';
    if (earlier && isPlainMiss(earlier)) how = 'the first request stored it, and the second was a hit';
    if (detail === 'front-door') return `Cached: ${how}, answered by the front door.`;
    return `Cached: ${how}${cacheStatus.includes('ttl=') ? `, though past its lifetime (${detail})` : ''}.`;
  }
  if (detail === 'verify') return VERIFIED;
  if (detail === 'stale-if-error') return FAILED;
  const obstacles = (OBSTACLES.exec(cacheStatus)?.[1] ?? detail ?? '').split(' ');
  const meanings = obstacles.flatMap((each) => explain(each)?.meaning ?? []).join(' ');
  if (!meanings) return cacheStatus.includes('fwd-status=304') ? VALIDATED : LOST;
  return `Not cached (${detail}). ${meanings}\n${cookiesBehind(visit)}What to do: ${adviceFor(obstacles)}`;
}

export async function inspect({ positionals: [page = ''], values }: Invocation): Promise<void> {
  const url = requireHttpUrl(page, 'the page');
  const client = new Client(values);
  const one = visitor('Visitor 1', url, client, client.headers.cookie);
  const other = visitor('Visitor 2', url, client);
  delete client.headers.cookie;

  const first = await one();
  const second = await sleep(PAUSE).then(one);
  const arrival = await sleep(PAUSE).then(other);
  const again = isPlainMiss(arrival) ? await sleep(PAUSE).then(other) : undefined;
  for (const name of ['Cache-Control', 'Age', 'Vary', 'Location']) {
    const value = second.headers[name.toLowerCase()];
    if (value !== undefined) print(`${name}: ${String(value)}`);
  }
  const returning = conclusion(second, first);
  const newcomer = again ? conclusion(again, arrival) : conclusion(arrival);
  print(`\nA visitor who comes back${second.sent.length > 0 ? ' with cookies' : ''}:\n${returning}`);
  print(`\nA second visitor, who arrives with no cookies:`);
  print(newcomer === returning ? 'The same.' : newcomer);
  if (/\buser-agent\b/i.test(second.headers.vary ?? '')) print(`\n${adviceFor(['user-agent'])}`);
}
