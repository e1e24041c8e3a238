// Serves the cache's counters to Prometheus.
import type { RequestListener } from 'node:http';
import { addNeverCacheHeaders } from '../lib/http/response-headers';
import { getCacheStats, type BackendStats, type CacheStats } from '../lib/observe/stats';
import { RequestState } from '../lib/pages/response/request-state';

type Labels = Record<string, string>;
type Sample = readonly [labels: Labels, value: number, suffix?: string];
/** A counter's name ends in `_total`, and any other metric is a gauge. */
type Metric<T> = [name: string, field: keyof T, help: string];

const escape = (text: string): string => text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n');

function family(name: string, type: string, help: string, samples: Sample[]): string {
  const lines = samples.map(([labels, value, suffix = '']) => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}="${escape(text)}"`);
    return `cachepage_${name}${suffix}{${pairs.join()}} ${value}\n`;
  });
  return `# HELP cachepage_${name} ${help}\n# TYPE cachepage_${name} ${type}\n${lines.join('')}`;
}

/** Each metric for each item, whose name is the value of `label`. A field that is an object counts by reason. */
function families<T extends { name: string }>(label: string, items: T[], metrics: Metric<T>[]): string[] {
  return metrics.map(([name, field, help]) => {
    const samples = items.flatMap((item): Sample[] => {
      const [labels, value] = [{ [label]: item.name }, item[field]];
      if (typeof value !== 'object') return [[labels, Number(value)]];
      return Object.entries(value as object).map(([reason, count]) => [{ ...labels, reason }, Number(count)]);
    });
    return family(name, name.endsWith('_total') ? 'counter' : 'gauge', help, samples);
  });
}

function histogram({ name: store, latency, calls, seconds }: BackendStats): Sample[] {
  return [
    ...latency.map(({ le, count }): Sample => [{ store, le: String(le) }, count, '_bucket']),
    [{ store, le: '+Inf' }, calls, '_bucket'],
    [{ store }, seconds, '_sum'],
    [{ store }, calls, '_count'],
  ];
}

/** The counters in Prometheus's text format, version 0.0.4. */
function toPrometheus({ routes, backends, cdns, databases }: CacheStats): string {
  const pages = Object.entries(routes).map(([name, stats]) => ({ ...stats, name }));
  const byRoute = families('route', pages, [
    ['hits_total', 'hits', 'Answers from a fresh page.'],
    ['stale_total', 'stale', 'Answers from a page past its lifetime.'],
    ['misses_total', 'misses', 'Look-ups that led to a render.'],
    ['bypasses_total', 'bypasses', 'Requests that left the cache out.'],
    ['refusals_total', 'refusals', 'Misses whose response was not kept.'],
    ['stores_total', 'stores', 'Pages stored.'],
    ['served_bytes_total', 'bytesServed', 'Body bytes sent from the cache.'],
    ['stored_bytes_total', 'bytesStored', 'Body bytes stored.'],
    ['saved_seconds_total', 'secondsSaved', 'Render time that hits have saved.'],
    ['verified_total', 'verified', 'Renders that were compared with a stored page.'],
    ['mismatches_total', 'mismatches', 'Compared renders that differed.'],
  ]);
  const byStore = families('store', backends, [
    ['store_errors_total', 'errors', 'Calls to a store that failed.'],
    ['store_up', 'healthy', 'Whether the last call to a store succeeded, and it takes writes.'],
    ['store_writable', 'writable', 'Zero while a store refuses writes.'],
  ]);
  const byCdn = families('cdn', cdns, [
    ['cdn_purges_total', 'purges', 'Purge calls that a CDN confirmed.'],
    ['cdn_purged_labels_total', 'labels', 'Labels in the confirmed calls.'],
    ['cdn_failures_total', 'failures', 'Purge calls that failed.'],
    ['cdn_queued_labels', 'queued', 'Labels that wait to be purged.'],
    ['cdn_up', 'healthy', 'Zero if the last call to a CDN failed.'],
  ]);
  const byDatabase = families('database', databases, [
    [
      'database_up',
      'healthy',
      'Zero while the catalog of a watched database cannot be read, or its polls fail.',
    ],
  ]);
  const calls = family(
    'store_call_seconds',
    'histogram',
    'How long calls to a store took.',
    backends.flatMap(histogram),
  );
  return [byRoute, byStore, calls, cdns.length > 0 ? byCdn : [], databases.length > 0 ? byDatabase : []]
    .flat()
    .join('');
}

/** A handler that serves this process's counters to Prometheus: `app.get('/metrics', cacheMetrics())`. */
export function cacheMetrics(): RequestListener {
  return function cacheMetrics(_req, res) {
    RequestState.find(res)?.withdraw();
    addNeverCacheHeaders(res);
    res.setHeader('Content-Type', 'text/plain; version=0.0.4; charset=utf-8');
    res.end(toPrometheus(getCacheStats()));
  };
}
