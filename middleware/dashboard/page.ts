// The dashboard's HTML and style. Nothing is interpolated: the script inserts all figures and names.

export const PAGE = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="robots" content="noindex">
<title>cachepage</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="?part=style">
<script src="?part=script" defer></script>
</head>
<body>
<header>
  <h1>cachepage</h1>
  <p id="scope"></p>
  <p id="trouble" class="bad" role="alert"></p>
  <noscript><p class="bad">The dashboard needs JavaScript.</p></noscript>
</header>
<main>
<div id="summary"></div>
<div class="pair">
<section>
  <h2>Hit rate, last two minutes</h2>
  <div class="chart">
    <div aria-hidden="true"><span>100%</span><span>50%</span><span>0%</span></div>
    <svg id="chart" viewBox="0 0 120 100" preserveAspectRatio="none" role="img" aria-label="Hit rate">
      <path class="grid" d="M0 0H120M0 50H120M0 100H120"/>
      <path id="area"/>
      <path id="line"/>
    </svg>
  </div>
  <p id="latest">Waiting for requests.</p>
</section>
<section>
  <h2>Expire</h2>
  <form id="expire">
    <label for="kind">What</label>
    <select id="kind">
      <option value="path">A path</option>
      <option value="prefix">A prefix, and all below it</option>
      <option value="tag">A tag</option>
    </select>
    <label for="target">Path or tag</label>
    <input id="target" required placeholder="/blog" autocapitalize="none" spellcheck="false">
    <button>Expire</button>
  </form>
  <p id="result" role="status"></p>
</section>
</div>
<div id="details"></div>
</main>
</body>
</html>`;

export const STYLE = `
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --ink: #1b2330; --soft: #566173;
  --rule: #dde1e7; --accent: #0b62d6; --good: #14733c; --bad: #b3261e; }
@media (prefers-color-scheme: dark) {
  :root { --page: #12161d; --card: #1b212b; --ink: #e7ebf1; --soft: #a3aebf;
    --rule: #323b49; --accent: #79b0ff; --good: #6fd596; --bad: #ff9a92; }
}
* { box-sizing: border-box; }
body { max-width: 70rem; margin: 0 auto; padding: 1rem; background: var(--page); color: var(--ink);
  font: 15px/1.45 system-ui, sans-serif; }
h1 { margin: 0; font-size: 1.5rem; }
h2 { margin: 0 0 .6rem; font-size: 1rem; }
p { margin: .4rem 0 0; color: var(--soft); overflow-wrap: anywhere; }
main, main > div, dl { display: grid; gap: .75rem; }
main { grid-template-columns: minmax(0, 1fr); margin-top: .75rem; }
dl { grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)); margin: 0; }
@media (min-width: 48rem) { .pair { grid-template-columns: 2fr 1fr; } }
section, dl div { min-width: 0; padding: .8rem 1rem; border: 1px solid var(--rule); border-radius: .5rem;
  background: var(--card); }
dt, th, label, .chart span { color: var(--soft); font-size: .85rem; font-weight: 500; }
dd { margin: 0; font-size: 1.6rem; font-weight: 600; }
dd, td { font-variant-numeric: tabular-nums; }
.chart { display: flex; gap: .5rem; height: 10rem; margin: 1rem 0; }
.chart div { display: flex; flex-direction: column; justify-content: space-between; margin: -.6em 0; text-align: right; }
svg { flex: 1; min-width: 0; height: 100%; overflow: visible; }
path { fill: none; vector-effect: non-scaling-stroke; }
.grid { stroke: var(--rule); }
#line { stroke: var(--accent); stroke-width: 2.5; stroke-linejoin: round; stroke-linecap: round; }
#area { fill: var(--accent); opacity: .12; }
form { display: grid; gap: .3rem; }
select, input, button { width: 100%; min-height: 2.75rem; padding: 0 .6rem; border: 1px solid var(--soft);
  border-radius: .35rem; background: var(--card); color: inherit; font: inherit; font-size: 1rem; }
button { margin-top: .4rem; border: 0; background: var(--accent); color: var(--card); font-weight: 600; cursor: pointer; }
:focus-visible { outline: 3px solid var(--accent); outline-offset: 2px; }
.scroll { overflow-x: auto; }
table { width: 100%; min-width: 38rem; border-collapse: collapse; }
th, td { padding: .4rem .9rem .4rem 0; text-align: left; vertical-align: top; }
td { border-top: 1px solid var(--rule); }
td:first-child { font-family: ui-monospace, monospace; font-size: .9rem; white-space: nowrap; }
#routes :is(th, td):not(:first-child) { text-align: right; }
@media (max-width: 40rem) {
  #reasons table { min-width: 0; }
  #reasons thead { display: none; }
  #reasons tr { display: grid; grid-template-columns: 1fr auto; }
  #reasons td:nth-child(n + 3) { grid-column: 1 / -1; padding-top: 0; border: 0; }
}
:is(#databases, #expired) table { min-width: 0; }
#trial { border-color: var(--accent); }
pre { margin: .4rem 0 0; padding: .6rem; overflow-x: auto; border-radius: .35rem; background: var(--page); font-size: .85rem; }
td[colspan] { color: var(--soft); font: inherit; }
.good { color: var(--good); }
.bad { color: var(--bad); }
#findings > div { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 0 2rem; }
#findings article { padding: .6rem 0; border-top: 1px solid var(--rule); overflow-wrap: anywhere; }
#findings h3 { margin: 0 0 .3rem; font: 600 .95rem ui-monospace, monospace; }
#findings dl { grid-template-columns: 6rem minmax(0, 1fr); gap: .25rem .6rem; align-items: baseline; }
#findings dd { font-size: inherit; font-weight: 400; }
code, samp { font: .85rem ui-monospace, monospace; }
code { padding: .05rem .25rem; border-radius: .25rem; background: var(--page); }
samp { white-space: pre-wrap; }
mark { background: none; color: var(--bad); font-weight: 700; text-decoration: underline; }
@media (max-width: 30rem) {
  #findings dl { grid-template-columns: minmax(0, 1fr); gap: 0; }
  #findings dt { margin-top: .35rem; }
}
`;
