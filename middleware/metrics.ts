// Serves the cache's counters to Prometheus.
import type { RequestListener } from 'node:http';
import { addNeverCacheHeaders } from '../lib/http/response-headers';
import { toPrometheus } from '../lib/observe/prometheus';
import { getCacheStats } from '../lib/observe/stats';
import { RequestState } from '../lib/pages/response/request-state';

/** A handler that serves this process's counters to Prometheus: `app.get('/metrics', cacheMetrics())`. */
export function cacheMetrics(): RequestListener {
  return function cacheMetrics(_req, res) {
    RequestState.find(res)?.withdraw();
    addNeverCacheHeaders(res);
    res.setHeader('Content-Type', 'text/plain; version=0.0.4; charset=utf-8');
    res.end(toPrometheus(getCacheStats()));
  };
}
