// The figures that one process gives to the dashboard, and their sum over several processes.
import { addEvidence, noEvidence, trial, type Evidence } from '../../lib/observe/evidence';
import { findingsOf, getCacheStats, OTHER, totalStats } from '../../lib/observe/stats';
import type { BackendStats, Blockage, CacheStats, PageStats, RouteStats } from '../../lib/observe/stats';
import { merge, sum } from '../../lib/observe/sum';

export interface RouteFigures extends RouteStats {
  route: string;
  blockages: Blockage[];
}

/** It goes into a shared store, so it holds counts and names, and no text of any page. */
export interface Figures extends Pick<CacheStats, 'cdns' | 'databases' | 'expiredTables'> {
  routes: RouteFigures[];
  backends: Omit<BackendStats, 'latency'>[];
  /** The requests that were counted in each second, by the time at which it began. */
  periods: Record<string, { served: number; asked: number }>;
  isTrial: boolean;
  evidence: Evidence;
}

// The limit in characters of JSON. The routes that do not fit are added up as `(other)`.
const ROOM_FOR_ROUTES = 64 * 1024;
const PERIOD = 1000;
const MAX_PERIODS = 125;

const NO_LISTS = { causes: [], variesOn: [], holes: [], tables: [], suspects: [], blockages: [] };

const past = { served: 0, asked: 0, periods: {} as Figures['periods'] };

const requests = ({ hits, stale, misses, bypasses }: PageStats): number =>
  sum([hits, stale, misses, ...Object.values(bypasses)]);

/** Adds the requests since the last call to the history, from which the chart is drawn. */
export function updateHistory(): Figures['periods'] {
  const total = totalStats();
  const served = total.hits + total.stale;
  const asked = requests(total) - (total.bypasses.method ?? 0);
  const start = Math.floor(Date.now() / PERIOD) * PERIOD;
  const all = sum([past.periods, { [start]: { served: served - past.served, asked: asked - past.asked } }]);
  const periods = Object.fromEntries(Object.entries(all).slice(-MAX_PERIODS));
  return Object.assign(past, { served, asked, periods }).periods;
}

export function ownFigures(): Figures {
  const { routes, backends, cdns, databases, expiredTables } = getCacheStats();
  return {
    routes: Object.entries(routes).map(([route, stats]) => ({
      ...stats,
      route,
      blockages: findingsOf(route).blockages.list(),
    })),
    backends: backends.map((stats) => ({ ...stats, latency: undefined })),
    cdns,
    databases,
    expiredTables,
    periods: updateHistory(),
    isTrial: trial.isRunning,
    evidence: trial.evidence,
  };
}

/** The figures for the store. It keeps the routes with mismatches, and then the busiest, and the totals stay. */
export function shortened(figures: Figures): Figures {
  let room = ROOM_FOR_ROUTES;
  const routes = figures.routes
    .toSorted((a, b) => b.mismatches - a.mismatches || requests(b) - requests(a))
    // Processes of earlier releases fail on a route without `options`.
    .map((each) => ({ ...each, options: [] }))
    .map((each) =>
      (room -= JSON.stringify(each).length) >= 0 ? each : { ...each, ...NO_LISTS, route: OTHER },
    );
  return { ...figures, routes: merge(routes) };
}

/** A record of an earlier release lacks the later fields. */
export function sumOf(all: Partial<Figures>[]): Figures {
  const total = sum<Partial<Figures>>(all.map((figures) => ({ ...figures, evidence: undefined }))) as Figures;
  return {
    ...total,
    routes: total.routes.map((each) => ({ ...NO_LISTS, ...each })),
    isTrial: all.some(({ isTrial }) => isTrial),
    evidence: all.reduce((known: Evidence, { evidence }) => addEvidence(known, evidence), noEvidence()),
  };
}
