// The dashboard's browser script. It is a string, so that the package needs no files beside its modules.
// Names and excerpts become text, never markup.

export const SCRIPT = `'use strict';
const number = (value) => value.toLocaleString('en');
const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);
const served = (stats) => stats.hits + stats.stale;
// Writes say nothing about how well pages are cached.
const asked = (stats) => served(stats) + stats.misses + sum(stats.bypasses) - (stats.bypasses.method ?? 0);
const percent = (part, whole) => (whole > 0 ? Math.round((100 * part) / whole) + '%' : '–');
const time = (seconds) =>
  seconds < 1 ? (seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0) + ' ms'
  : seconds < 600 ? seconds.toFixed(1) + ' s'
  : number(Math.round(seconds / 60)) + ' min';

// Children may be nested lists. A number is formatted, and false or '' is left out.
function element(tag, children, properties) {
  const node = Object.assign(document.createElement(tag), properties);
  const parts = [children].flat(Infinity).map((child) => (typeof child === 'number' ? number(child) : child));
  node.append(...parts.filter(Boolean));
  return node;
}
const code = (text) => element('code', text);
const judged = (isGood, text) => element('span', text, { className: isGood ? 'good' : 'bad' });
const listed = (items) => items.map((item, index) => [index > 0 && ', ', item]);
const prose = (text) => text.split('\`').map((part, index) => (index % 2 ? code(part) : part));
const section = (title, children, id) => element('section', [element('h2', title), children], { id });
const terms = (rows) => rows.filter(Boolean).map(([term, text]) => [element('dt', term), element('dd', text)]);

// With no rows and nothing to say of that, it is left out.
function table(id, title, columns, rows, whenEmpty) {
  if (rows.length === 0 && !whenEmpty) return false;
  const head = element('tr', columns.map((column) => element('th', column, { scope: 'col' })));
  const body = rows.map((cells) => element('tr', cells.map((cell) => element('td', cell))));
  if (rows.length === 0) body.push(element('tr', element('td', whenEmpty, { colSpan: 8 })));
  const content = element('table', [element('thead', head), element('tbody', body)]);
  const region = { className: 'scroll', tabIndex: 0, role: 'region', ariaLabel: title };
  return section(title, element('div', content, region), id);
}

function trial({ options, tables }) {
  const paste = (id, text, advice) => text && [element('p', prose(advice)), element('pre', text, { id, tabIndex: 0 })];
  return section('A trial is running', [
    element('p', prose('At \`verify: 1\` nobody gets a cached page. The hits below are those that the site would have had.')),
    paste('code-options', options, "Merge this into the cache's options, restart, and look again:"),
    paste('code-tables', tables, 'Merge this into the options of \`watchDatabase\`:'),
    element('p', prose(options || tables
      ? 'Evidence is not proof: it covers only the requests so far. Check each line against your code. Nothing is applied by itself.'
      : 'It has no settings to propose so far. It needs \`autoVary\`, and several visitors to the same pages.')),
  ], 'trial');
}

const totals = (stats) => element('dl', terms([
  ['Hit rate', percent(served(stats), asked(stats))],
  ['Hits', served(stats)],
  ['Misses', stats.misses],
  ['Bypasses', sum(stats.bypasses)],
  stats.verified > 0 && ['Mismatches', judged(stats.mismatches === 0, stats.mismatches)],
  ['Render time saved', time(stats.secondsSaved)],
]).map((pair) => element('div', pair)));

// Only the process that found a mismatch has its excerpt, and the next answer may come from another.
const differences = new Map();

function excerpt(text, other = '') {
  if (text === undefined) return 'Not shown, as it may be personal.';
  let same = 0;
  while (same < text.length && text[same] === other[same]) same++;
  return element('samp', [text.slice(0, same), element('mark', text.slice(same) || '(ends here)')]);
}

function mismatchRows({ route, suspects, difference = differences.get(route) }) {
  differences.set(route, difference);
  const none = 'None. Data may have changed with no expiry, or the page shows the time or a random value.';
  return [
    ['Suspects', suspects.length > 0 ? listed(suspects.map(({ name, count }) => [code(name), ' (', count, ')'])) : none],
    ['Differs in', difference ? code(difference.part) : 'This shows once the process that found it answers.'],
    difference && ['Stored', excerpt(difference.stored, difference.rendered)],
    difference && ['Rendered', excerpt(difference.rendered, difference.stored)],
  ];
}

const gain = ({ change }) => change?.requests ?? 0;

function card(of) {
  const names = (term, list) => list.length > 0 && [term, listed(list.sort().map(code))];
  const causes = of.obstacles.slice(0, 5).map(({ reason, names, count }) =>
    [names.slice(0, 5).map((name) => [code(name), ' ']), '(', reason, ', ', count, ')']);
  const more = gain(of) > 0 && element('strong', [' Up to ', gain(of), gain(of) === 1 ? ' more hit.' : ' more hits.']);
  const rows = terms([
    of.verified > 0 && ['Mismatches', judged(of.mismatches === 0, [of.mismatches, ' of ', of.verified, ' compared'])],
    ...(of.mismatches > 0 ? mismatchRows(of) : []),
    names('Varies on', of.variesOn),
    names('Holes', of.holes),
    names('Tables', of.tables),
    causes.length > 0 && ['Kept out by', listed(causes)],
    of.change && ['Best change', [prose(of.change.advice), more]],
  ]);
  return rows.length > 0 ? element('article', [element('h3', of.route), element('dl', rows)]) : [];
}

function details(stats) {
  const routes = Object.values(stats.routes).sort((a, b) => asked(b) - asked(a));
  const cards = [...routes].sort((a, b) => b.mismatches - a.mismatches || gain(b) - gain(a)).flatMap(card);
  const state = ({ healthy, writable }) =>
    judged(healthy, healthy ? 'Up' : writable === false ? 'Refuses writes' : 'Failing');
  return [
    table('routes', 'Routes', ['Route', 'Hit rate', 'Hits', 'Stale', 'Misses', 'Bypasses', 'Stored', 'Time saved'],
      routes.map((of) => [
        of.route, percent(served(of), asked(of)),
        of.hits, of.stale, of.misses, sum(of.bypasses), of.stores, time(of.secondsSaved),
      ]), 'No request has reached the cache yet.'),
    section('What each route depends on, and what to change',
      cards.length > 0 ? element('div', cards) : element('p', 'Nothing yet.'), 'findings'),
    table('reasons', 'Top reasons for not caching', ['Reason', 'Count', 'Why', 'What to do'],
      stats.reasons.slice(0, 8).map((of) => [of.reason, of.count, prose(of.meaning), prose(of.advice)]),
      'None: all that reached the cache could be cached.'),
    table('stores', 'Stores', ['Store', 'State', 'Calls', 'Errors', 'Mean time', 'Last error'],
      stats.backends.map((of) => [
        of.name, state(of), of.calls, of.errors, of.calls > 0 ? time(of.seconds / of.calls) : '–', of.lastError ?? '–',
      ]), 'No store has been used yet.'),
    table('cdns', 'CDNs', ['CDN', 'State', 'Purges', 'Labels', 'Failures', 'Queued', 'Last error'],
      stats.cdns.map((of) => [
        of.name, of.healthy && of.purges === 0 ? 'Not tried yet' : state(of),
        of.purges, of.labels, of.failures, of.queued, of.lastError ?? '–',
      ])),
    table('databases', 'Watched databases', ['Database', 'State', 'Last error'],
      stats.databases.map((of) => [of.name, state(of), of.lastError ?? '–'])),
    table('expired', 'Tables that expire most often', ['Table', 'Expiries'],
      stats.expiredTables.map(({ name, count }) => [name === '*' ? '(all)' : name, count])),
  ];
}

const SECONDS = 120;
// Each point covers as many seconds as lie between two counts of a process that nobody asks.
const WINDOW = 5;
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

function drawChart({ periods, now }) {
  const runs = [[]];
  let hits, all;
  for (let second = 0; second <= SECONDS; second++) {
    const end = Math.floor(now / 1000) - SECONDS + second;
    const recent = Array.from({ length: WINDOW }, (_, back) => periods[(end - back) * 1000]).filter(Boolean);
    [hits, all] = ['served', 'asked'].map((field) => sum(recent.map((period) => period[field])));
    if (all > 0) runs.at(-1).push([second, 100 - (100 * hits) / all]);
    else runs.push([]);
  }
  const latest = all > 0 ? 'Now ' + percent(hits, all) + ' of ' + number(all) + ' requests' : 'No requests';
  const drawn = runs.filter((run) => run.length > 0);
  const path = (run) => 'M' + run[0] + 'L' + run.join('L');
  byId('line').setAttribute('d', drawn.map(path).join(''));
  byId('area').setAttribute('d', drawn.map((run) => path(run) + 'V100H' + run[0][0] + 'Z').join(''));
  byId('latest').textContent = latest + ' in ' + WINDOW + ' seconds.';
  byId('chart').setAttribute('aria-label', 'Hit rate. ' + byId('latest').textContent);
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
