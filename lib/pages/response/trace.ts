// Reports each cache decision in Cache-Status (RFC 9211), the counters, the diagnostics channels and the log.
import type { ServerResponse } from 'node:http';
import { tablesIn } from '../../cache/expiry/names';
import { isSurelyNamed, NO_NAME, splitCookies } from '../../http/cookies';
import { fieldText } from '../../http/fields';
import { pathOf } from '../../http/url';
import { adviceFor, INSPECT_HEADER } from '../../observe/advice';
import { channels, debug } from '../../observe/events';
import type { Difference } from '../../observe/findings';
import { REASONS, type Obstacles, type Verdict } from '../../observe/reasons';
import { describeSpan } from '../../observe/spans';
import { countReason, findingsOf, routeStats } from '../../observe/stats';
import { isInputName, publicName, type Page } from '../model/page';
import { urlOf, type AppRequest } from '../model/request';
import { NO_ROUTE, routePattern } from './route-pattern';

/** Why a request went to the handler (§2.2). */
export type Forward = 'uri-miss' | 'vary-miss' | 'stale' | 'request';
export type HitDetail =
  'collapsed' | 'front-door' | 'stale-while-revalidate' | 'stale-if-error' | 'max-stale';

const HIT = 'cachepage; hit';
export const DOOR_HIT = `${HIT}; detail=front-door`;

/** The query is not logged, because it may hold a token. */
const log = (req: AppRequest, text: string): void => debug('%s %j: %s', req.method, pathOf(urlOf(req)), text);

/** Formats the causes for the log. They are quoted as JSON, because a visitor may have chosen the names. */
const named = (req: AppRequest, { causes }: Verdict): string =>
  causes.length > 0 ? ` because of ${JSON.stringify(withoutValues(req, causes).slice(0, 10))}` : '';

/** A handler that lists `req.cookies` makes an input of every name, even of one that may be a cookie's value. */
function withoutValues(req: AppRequest, names: readonly string[]): readonly string[] {
  if (!names.some((name) => name.startsWith('cookie:'))) return names;
  const doubtful = splitCookies(req.headers.cookie ?? '').filter((cookie) => !isSurelyNamed(cookie));
  const hidden = new Set(doubtful.map(({ name }) => `cookie:${name}`));
  return [...new Set(names.map((name) => (hidden.has(name) ? `cookie:${NO_NAME}` : name)))];
}

function announce(req: AppRequest, outcome: string, route: string, status: string, verdict?: Verdict): void {
  const reason = verdict?.reason;
  const isStored = outcome === 'hit' || outcome === 'stale';
  describeSpan(req, outcome, reason, isStored && route !== NO_ROUTE ? route : undefined);
  if (channels.request.hasSubscribers)
    channels.request.publish({ request: req, outcome, route, status, reason });
  if (!debug.enabled) return;
  const advice = verdict && `${REASONS[verdict.reason][0]} ${adviceFor(Object.keys(verdict.obstacles))}`;
  log(req, verdict ? `${status} (${advice})${named(req, verdict)}` : status);
}

function noteVerdict(req: AppRequest, route: string, { reason, causes, obstacles }: Verdict): void {
  findingsOf(route).noteCauses(reason, withoutValues(req, causes));
  const entries = Object.entries(obstacles).map(([obstacle, names]) => [obstacle, withoutValues(req, names)]);
  findingsOf(route).noteObstacles(Object.fromEntries(entries) as Obstacles);
}

/** The end of a refusal's Cache-Status. */
const refusalStatus = (req: AppRequest, { reason, obstacles }: Verdict): string =>
  `; detail=${reason}${req.headers[INSPECT_HEADER] ? `; obstacles="${Object.keys(obstacles).join(' ')}"` : ''}`;

/** A cache nearer to the visitor comes later in the list. */
export function setCacheStatus(res: ServerResponse, status: string): void {
  const upstream = fieldText(res.getHeader('cache-status'));
  res.setHeader('Cache-Status', upstream ? `${upstream}, ${status}` : status);
}

function hitStatus(page: Page, detail: HitDetail | undefined, stale: boolean, failedWith?: number): string {
  if (!stale) return detail ? `${HIT}; detail=${detail}` : HIT;
  // §2.1: a request that reached the handler is no hit, even if a stored page answers it.
  const start = detail === 'stale-if-error' ? `cachepage; fwd=stale; fwd-status=${failedWith}` : HIT;
  return `${start}; ttl=${Math.floor((page.policy.freshUntil - Date.now()) / 1000)}; detail=${detail}`;
}

/** Records a hit, and returns its Cache-Status. */
export function traceHit(
  req: AppRequest,
  page: Page,
  bytes: number,
  detail?: HitDetail,
  failedWith?: number,
): string {
  const stale = detail !== undefined && detail !== 'collapsed' && detail !== 'front-door';
  const stats = routeStats(page.route);
  if (stale) stats.stale++;
  else stats.hits++;
  stats.bytesServed += bytes;
  if (detail !== 'stale-if-error') stats.secondsSaved += page.renderSeconds;
  const status = hitStatus(page, detail, stale, failedWith);
  announce(req, stale ? 'stale' : 'hit', page.route, status);
  return status;
}

export function traceBypass(req: AppRequest, res: ServerResponse, verdict: Verdict): void {
  const route = routePattern(req);
  countReason(routeStats(route).bypasses, verdict.reason);
  const status = `cachepage; fwd=${verdict.reason === 'method' ? 'method' : 'bypass'}${refusalStatus(req, verdict)}`;
  noteVerdict(req, route, verdict);
  announce(req, 'bypass', route, status, verdict);
  setCacheStatus(res, status);
}

/** `verdict` is why the page will not be stored, if that is known yet. */
export function traceMiss(
  req: AppRequest,
  res: ServerResponse,
  route: string,
  { forward, wouldBeStale }: { forward: Forward; wouldBeStale?: boolean },
  validated: boolean,
  verdict: Verdict | undefined,
): void {
  routeStats(route)[wouldBeStale ? 'stale' : 'misses']++;
  const status = `cachepage; fwd=${forward}${validated ? '; fwd-status=304' : ''}${verdict ? refusalStatus(req, verdict) : ''}`;
  announce(req, 'miss', route, status, verdict);
  setCacheStatus(res, status);
}

/** What came of a miss in the end: the page that was stored, or why none was. */
export function traceStore(req: AppRequest, route: string, result: Page | Verdict): void {
  const stats = routeStats(route);
  const isRefused = 'reason' in result;
  const [reason, bytes] = isRefused ? [result.reason, 0] : [undefined, result.body.length];
  stats.bytesStored += bytes;
  if (isRefused) {
    countReason(stats.refusals, result.reason);
    noteVerdict(req, route, result);
  } else {
    stats.stores++;
    noteDependencies(req, result);
  }
  if (channels.store.hasSubscribers)
    channels.store.publish({ request: req, route, stored: !reason, bytes, reason });
  if (debug.enabled) log(req, isRefused ? `not stored (${reason})${named(req, result)}` : 'stored');
}

function noteDependencies(req: AppRequest, { route, policy, holes, tags }: Page): void {
  if (tags.length > 0) findingsOf(route).noteDependencies('tables', tablesIn(tags));
  const inputs = policy.vary.map((name) => (isInputName(name) ? publicName(name) : `header:${name}`));
  if (inputs.length > 0) findingsOf(route).noteDependencies('variesOn', withoutValues(req, inputs));
  for (const [name] of holes?.calls ?? []) findingsOf(route).noteDependencies('holes', [name]);
}

/** Records a hit that `verify` rendered instead. A difference makes it a miss. */
export function traceVerification(
  req: AppRequest,
  res: ServerResponse,
  page: Page,
  outcome: 'hit' | 'miss',
  difference: Promise<Difference | undefined>,
): void {
  const stats = routeStats(page.route);
  void difference.then((found) => {
    const isHit = outcome === 'hit' && !found;
    stats[isHit ? 'hits' : 'misses']++;
    if (isHit) stats.secondsSaved += page.renderSeconds;
  });
  const status = 'cachepage; fwd=request; detail=verify';
  announce(req, outcome, page.route, status);
  setCacheStatus(res, status);
}

export function traceComparison(
  req: AppRequest,
  route: string,
  difference: Difference | undefined,
  differing: string[],
): void {
  routeStats(route).verified++;
  if (!difference) return;
  const suspects = withoutValues(req, differing);
  routeStats(route).mismatches++;
  findingsOf(route).noteSuspects(suspects);
  findingsOf(route).lastDifference = difference;
  channels.mismatch.publish({ request: req, route, suspects });
  debug('%s %j: mismatch in %j; suspects: %j', req.method, pathOf(urlOf(req)), difference.part, suspects);
}
