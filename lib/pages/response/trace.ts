// Reports each cache decision in Cache-Status (RFC 9211), the counters, the diagnostics channels and the log.
import type { ServerResponse } from 'node:http';
import { tablesIn } from '../../cache/expiry/names';
import { isSurelyNamed, NO_NAME, splitCookies } from '../../http/cookies';
import { fieldText } from '../../http/fields';
import { pathOf } from '../../http/url';
import { adviceFor, INSPECT_HEADER } from '../../observe/advice';
import { channels, debug, describeSpan } from '../../observe/events';
import { REASONS, type Verdict } from '../../observe/reasons';
import { findingsOf, routeStats, type Difference } from '../../observe/stats';
import { MAX_COUNTED, MAX_NAMES } from '../../observe/sum';
import { isInputName, publicName, type Page } from '../model/page';
import { urlOf, type AppRequest } from '../model/request';
import { NO_ROUTE, routePattern } from './route-pattern';

/** Why a request went to the handler (§2.2). */
export type Forward = 'uri-miss' | 'vary-miss' | 'stale' | 'request';
export type HitDetail =
  'collapsed' | 'front-door' | 'stale-while-revalidate' | 'stale-if-error' | 'max-stale';

const MAX_NAME_LENGTH = 80;
const MAX_NAMES_OF_OBSTACLE = 5;
const HIT = 'cachepage; hit';
export const DOOR_HIT = `${HIT}; detail=front-door`;

/** The query is not logged, because it may hold a token. */
const log = (req: AppRequest, text: string): void => debug('%s %j: %s', req.method, pathOf(urlOf(req)), text);

/** Formats the causes for the log. They are quoted as JSON, because a visitor may have chosen the names. */
const named = (req: AppRequest, { causes }: Verdict): string =>
  causes.length > 0 ? ` because of ${JSON.stringify(shown(req, causes, 10))}` : '';

/** The first few names, as diagnostics keep them: short, and as copies, since a slice of a header would keep all of it. */
function shown(req: AppRequest, names: readonly string[], most: number): string[] {
  // A handler that lists `req.cookies` makes an input of every name, even of one that may be a cookie's value.
  const cookies = names.some((name) => name.startsWith('cookie:'))
    ? splitCookies(req.headers.cookie ?? '')
    : [];
  const hidden = new Set(cookies.filter((each) => !isSurelyNamed(each)).map(({ name }) => `cookie:${name}`));
  const safe = new Set(names.map((name) => (hidden.has(name) ? `cookie:${NO_NAME}` : name)));
  return [...safe].slice(0, most).map((name) => Buffer.from(name.slice(0, MAX_NAME_LENGTH)).toString());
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

function noteVerdict(req: AppRequest, route: string, kind: 'bypasses' | 'refusals', verdict: Verdict): void {
  const { stats, causes, blockages } = findingsOf(route);
  const { reason } = verdict;
  stats[kind][reason] = (stats[kind][reason] ?? 0) + 1;
  for (const name of shown(req, verdict.causes, MAX_COUNTED)) causes.count({ reason, name });
  const obstacles: Record<string, string[]> = {};
  for (const [obstacle, names] of Object.entries(verdict.obstacles))
    obstacles[obstacle] = shown(req, names, MAX_NAMES_OF_OBSTACLE);
  blockages.count({ obstacles });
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
  const status = `cachepage; fwd=${verdict.reason === 'method' ? 'method' : 'bypass'}${refusalStatus(req, verdict)}`;
  noteVerdict(req, route, 'bypasses', verdict);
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
  const isRefused = 'reason' in result;
  const [reason, bytes] = isRefused ? [result.reason, 0] : [undefined, result.body.length];
  if (isRefused) noteVerdict(req, route, 'refusals', result);
  else notePage(req, result);
  if (channels.store.hasSubscribers)
    channels.store.publish({ request: req, route, stored: !reason, bytes, reason });
  if (debug.enabled) log(req, isRefused ? `not stored (${reason})${named(req, result)}` : 'stored');
}

function notePage(req: AppRequest, { route, body, policy, holes, tags }: Page): void {
  const findings = findingsOf(route);
  findings.stats.stores++;
  findings.stats.bytesStored += body.length;
  const note = (known: Set<string>, names: string[]): void => {
    if (names.every((name) => known.has(name))) return;
    for (const name of shown(req, names, MAX_NAMES)) if (known.size < MAX_NAMES) known.add(name);
  };
  const inputs = policy.vary.map((name) => (isInputName(name) ? publicName(name) : `header:${name}`));
  note(findings.variesOn, inputs);
  note(findings.tables, tablesIn(tags));
  note(findings.holes, holes?.calls.map(([name]) => name) ?? []);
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
  const suspects = shown(req, differing, Infinity);
  routeStats(route).mismatches++;
  for (const name of suspects) findingsOf(route).suspects.count({ name });
  findingsOf(route).lastDifference = difference;
  channels.mismatch.publish({ request: req, route, suspects });
  debug('%s %j: mismatch in %j; suspects: %j', req.method, pathOf(urlOf(req)), difference.part, suspects);
}
