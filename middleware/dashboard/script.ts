// The dashboard's browser script. It is a string, so that the package needs no files beside its modules.
import { SECTIONS } from './sections';

export const SCRIPT = `'use strict';
${SECTIONS}
const SECONDS = 120;
const WINDOW = 5;
const samples = [];
// The points from before the page was opened.
let earlier = [];
const byId = (id) => document.getElementById(id);

// Replaces only what differs, so that a selection, the focus and a scroll position survive.
function fill(parent, children) {
  const nodes = [...element('div', children).childNodes];
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (!old.cloneNode().isEqualNode(node.cloneNode())) old.replaceWith(node);
    // The counts in the code to paste change each second, which would undo a selection.
    else if (old.nodeName !== 'PRE' || !getSelection().containsNode(old, true)) fill(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

function drawChart(stats) {
  // Sums over different processes cannot be compared.
  const processes = stats.processes.join();
  if (samples.at(-1)?.processes !== processes) samples.length = 0;
  samples.push({ processes, at: performance.now() / 1000, served: served(stats), asked: asked(stats) });
  const now = samples.at(-1).at;
  while (samples[0].at < now - SECONDS) samples.shift();
  if (samples.length === 1) earlier = Object.entries(stats.periods).sort()
    .map(([start, period]) => [now - (stats.now - start) / 1000, period.served, period.asked]);

  const runs = [[]];
  const plot = (at, hits, all) =>
    all > 0 && at >= now - SECONDS ? runs.at(-1).push([SECONDS - (now - at), 100 - (100 * hits) / all]) : runs.push([]);
  for (const point of earlier) plot(...point);
  let latest = samples.length > 1 ? 'No requests in the last ' + WINDOW + ' seconds.' : 'Measuring the current rate.';
  samples.forEach((sample, index) => {
    const before = samples[Math.max(0, index - WINDOW)];
    const [hits, all] = [sample.served - before.served, sample.asked - before.asked];
    if (index > 0) plot(sample.at, hits, all);
    if (sample.at === now && all > 0) latest = 'Now ' + percent(hits, all) + ' of ' + number(all) + ' requests in ' + WINDOW + ' seconds.';
  });
  const drawn = runs.filter((run) => run.length > 0);
  const path = (run) => 'M' + run[0] + 'L' + run.join('L');
  byId('line').setAttribute('d', drawn.map(path).join(''));
  byId('area').setAttribute('d', drawn.map((run) => path(run) + 'V100H' + run[0][0] + 'Z').join(''));
  byId('latest').textContent = latest;
  byId('chart').setAttribute('aria-label', 'Hit rate. ' + latest);
}

function scopeOf({ scope, processes, pid }) {
  if (processes.length > 1) return 'These figures add up ' + processes.length + ' processes, each since it started.';
  return "These figures are this process's (pid " + pid + '), since it started. ' + {
    unshared: 'With a shared store, all processes would be added up.',
    unreachable: 'The store that holds those of the others is failing.',
    shared: 'No other process has reported to the store.',
  }[scope];
}

// Without the login that a URL may have, which fetch refuses.
const here = location.origin + location.pathname;

async function poll() {
  try {
    const response = await fetch(here + '?part=stats', { signal: AbortSignal.timeout(5000) });
    if (!response.ok) throw new Error('status ' + response.status);
    const stats = await response.json();
    fill(byId('scope'), scopeOf(stats));
    fill(byId('summary'), [stats.isTrial && trial(stats.code), totals(stats)]);
    fill(byId('details'), details(stats));
    drawChart(stats);
    fill(byId('trouble'), '');
  } catch (error) {
    fill(byId('trouble'), 'The figures are not current: ' + error.message);
  }
  setTimeout(poll, 1000);
}

byId('expire').addEventListener('submit', async (event) => {
  event.preventDefault();
  const body = JSON.stringify({ kind: byId('kind').value, target: byId('target').value.trim() });
  try {
    const response = await fetch(here, { method: 'POST', headers: { 'Content-Type': 'application/json' }, body });
    byId('result').replaceChildren(judged(response.ok, await response.text()));
  } catch (error) {
    byId('result').replaceChildren(judged(false, 'Not expired: ' + error.message));
  }
});

poll();
`;
