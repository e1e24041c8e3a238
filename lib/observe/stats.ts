// Counts what the cache does in this process.
import { getOrInsert, processWide } from '../common/state';
import { suggestionOf, trial, type Suggestion } from './evidence';
import type { Obstacles, Reason } from './reasons';
import { sum, TopList } from './sum';

/** What the page cache did, for one route or for all. */
export interface PageStats {
  /** Answers from a fresh page, the front door's included. */
  hits: number;
  /** Answers from a page past its lifetime. */
  stale: number;
  /** Look-ups that led to a render. */
  misses: number;
  /** Requests that bypassed the cache, by reason. */
  bypasses: Partial<Record<Reason, number>>;
  /** Misses whose response was not kept, by reason. */
  refusals: Partial<Record<Reason, number>>;
  /** Pages stored. */
  stores: number;
  /** Body bytes sent from the cache. */
  bytesServed: number;
  /** Body bytes stored. */
  bytesStored: number;
  /** The time that the pages sent from the cache once took to render, added up. */
  secondsSaved: number;
  /** Renders that `verify` has compared with a stored page. */
  verified: number;
  /** Those of them that differed. */
  mismatches: number;
}

/** What the page cache did for one route, and what it has learnt of it. The lists hold names, and no value. */
export interface RouteStats extends PageStats {
  /** The cookies, headers and inputs behind its reasons, the most frequent first. */
  causes: { reason: Reason; name: string; count: number }[];
  /** The inputs that its stored pages are chosen by, such as `header:accept-language`. */
  variesOn: string[];
  /** The holes in its stored pages. */
  holes: string[];
  /** The database tables that its stored pages have read. */
  tables: string[];
  /** The inputs that differed where `verify` found a mismatch, the most frequent first. */
  suspects: { name: string; count: number }[];
}

/** The health of one server, directory or database. */
export interface BackendStats {
  /** Where it is, without credentials. */
  name: string;
  /** Whether its last call succeeded, and it takes writes. */
  healthy: boolean;
  /** `false` while it refuses writes, as when it is full or read-only. */
  writable: boolean;
  calls: number;
  errors: number;
  lastError: string | undefined;
  /** The time that its calls took, added up. */
  seconds: number;
  /** How many calls took at most `le` seconds. */
  latency: { le: number; count: number }[];
}

/** The purges of one CDN. */
export interface CdnStats {
  /** Its provider and its address, service or zone, without the token. */
  name: string;
  /** `false` if its last call failed. */
  healthy: boolean;
  /** Calls that it confirmed. */
  purges: number;
  /** The labels in those calls. */
  labels: number;
  /** Calls that failed. */
  failures: number;
  /** Labels that wait for their first or their second purge. */
  queued: number;
  lastError: string | undefined;
}

/** The health of one watched database. */
export interface DatabaseStats {
  /** Where it is, without credentials. */
  name: string;
  /** `false` while its catalog cannot be read, or its polls fail. */
  healthy: boolean;
  lastError: string | undefined;
}

/** This process's counters since it started. */
export interface CacheStats extends PageStats {
  storeErrors: number;
  /** By route pattern, such as `/posts/:id`. */
  routes: Record<string, RouteStats>;
  backends: BackendStats[];
  cdns: CdnStats[];
  databases: DatabaseStats[];
  /** The tables that writes expire most often. */
  expiredTables: { name: string; count: number }[];
  /** What a trial with `autoVary` proposes so far. */
  suggestion: Suggestion;
}

/** Where a stored page and a new render first differ. It is page text, so only the dashboard shows it. */
export interface Difference {
  /** `status`, `body`, or a header's name. */
  part: string;
  /** An excerpt is absent if it may be personal. */
  stored: string | undefined;
  rendered: string | undefined;
}

/** How many requests have met just these obstacles. The names are those of the latest. */
export interface Blockage {
  obstacles: Obstacles;
  count: number;
}

const MAX_LABELS = 500;
export const OTHER = '(other)';
const LATENCY_BOUNDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5];

/** Gives the entry of a label, which it makes on first use. `all` has them all. */
function registry<T extends object>(
  name: string,
  create: (label: string) => T,
): ((label: string) => T) & { all: Map<string, T> } {
  const all = processWide(name, () => new Map<string, T>());
  const entryFor = (label: string): T =>
    all.get(label) ?? getOrInsert(all, all.size < MAX_LABELS ? label : OTHER, create);
  return Object.assign(entryFor, { all });
}

export const emptyStats = (): PageStats => ({
  hits: 0,
  stale: 0,
  misses: 0,
  bypasses: {},
  refusals: {},
  stores: 0,
  bytesServed: 0,
  bytesStored: 0,
  secondsSaved: 0,
  verified: 0,
  mismatches: 0,
});

/** A route's counters, and what has been learnt of it. The lists hold names only, never values. */
export const findingsOf = registry('routes', () => ({
  stats: emptyStats(),
  causes: new TopList<{ reason: Reason; name: string }>(),
  suspects: new TopList<{ name: string }>(),
  blockages: new TopList<{ obstacles: Obstacles }>(),
  variesOn: new Set<string>(),
  holes: new Set<string>(),
  tables: new Set<string>(),
  lastDifference: undefined as Difference | undefined,
}));
export const routeStats = (route: string): PageStats => findingsOf(route).stats;

const healthy = (name: string): DatabaseStats => ({ name, healthy: true, lastError: undefined });

export const databaseStats = registry('database stats', healthy);

export const backendStats = registry('backend stats', (name): BackendStats => {
  const latency = LATENCY_BOUNDS.map((le) => ({ le, count: 0 }));
  return { ...healthy(name), writable: true, calls: 0, errors: 0, seconds: 0, latency };
});

export const cdnStats = registry('cdn stats', (name): CdnStats => {
  return { ...healthy(name), purges: 0, labels: 0, failures: 0, queued: 0 };
});

const expiredTables = processWide('expired tables', () => new TopList<{ name: string }>());

export const countTableExpiry = (name: string): void => expiredTables.count({ name });

export function countCall(stats: BackendStats, seconds: number): void {
  stats.calls++;
  stats.seconds += seconds;
  for (const bucket of stats.latency) if (seconds <= bucket.le) bucket.count++;
}

export const totalStats = (): PageStats => sum([emptyStats(), ...[...findingsOf.all.keys()].map(routeStats)]);

function describeRoute(route: string): RouteStats {
  const findings = findingsOf(route);
  return {
    ...sum([findings.stats]),
    causes: findings.causes.list(),
    variesOn: [...findings.variesOn].sort(),
    holes: [...findings.holes].sort(),
    tables: [...findings.tables].sort(),
    suspects: findings.suspects.list(),
  };
}

/** A copy of this process's counters: in total, by route pattern, by store and by CDN. */
export function getCacheStats(): CacheStats {
  const backends = [...backendStats.all.values()];
  return {
    ...totalStats(),
    storeErrors: backends.reduce((total, { errors }) => total + errors, 0),
    routes: Object.fromEntries([...findingsOf.all.keys()].map((route) => [route, describeRoute(route)])),
    backends: backends.map((stats) => ({ ...stats, latency: stats.latency.map((each) => ({ ...each })) })),
    cdns: [...cdnStats.all.values()].map((stats) => ({ ...stats })),
    databases: [...databaseStats.all.values()].map((stats) => ({ ...stats })),
    expiredTables: expiredTables.list(),
    suggestion: suggestionOf(trial.evidence),
  };
}
