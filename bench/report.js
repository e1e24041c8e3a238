const { median } = require('./pages');
const { TARGETS } = require('./plan');

const whole = (number) => Math.round(number).toLocaleString('en');
const rateOf = ({ runs }) => median(runs.map(({ rate }) => rate));
const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

/** Each target's ratio, as the median of the rounds' own ratios. */
function verdicts(results) {
  return TARGETS.flatMap(([workload, name, others, least]) => {
    const find = (wanted) => results[workload]?.find((contender) => contender.name === wanted);
    if (![name, ...others].every(find)) return [];
    const fastest = others.map(find).sort((a, b) => rateOf(b) - rateOf(a))[0];
    const ratios = find(name).runs.map(({ rate }, round) => rate / fastest.runs[round].rate);
    const range = `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`;
    return [{ workload, name, against: fastest.name, least, ratio: median(ratios), range }];
  });
}

function markdown(results) {
  const targets = verdicts(results).map(({ workload, name, against, least, ratio, range }) => [
    ...[workload, name, against, least],
    `**${ratio.toFixed(2)}**${ratio >= least ? '' : ' (missed)'}`,
    range,
  ]);
  const rates = Object.entries(results).flatMap(([workload, contenders]) =>
    contenders
      .toSorted((a, b) => rateOf(b) - rateOf(a))
      .map((each, index) => [
        index === 0 ? workload : '',
        each.name,
        whole(rateOf(each)),
        median(each.runs.map(({ p99 }) => p99)).toFixed(1),
        whole(each.megabytes),
        `${whole(100 * median(each.runs.map(({ rendered }) => rendered)))}%`,
      ]),
  );
  return [
    table(['workload', 'contender', 'against', 'target', 'ratio', 'rounds'], targets),
    table(['workload', 'contender', 'requests/s', 'p99, ms', 'resident, MB', 'rendered'], rates),
  ].join('\n\n');
}

function chart(results, workloads) {
  const shown = workloads.map((workload) => [
    workload,
    results[workload].toSorted((a, b) => rateOf(b) - rateOf(a)),
  ]);
  const scale = 400 / Math.max(...shown.map(([, [fastest]]) => rateOf(fastest)));
  let y = 0;
  const marks = shown.flatMap(([workload, contenders]) => [
    `<text x="16" y="${(y += 34)}" font-weight="bold">${workload}: requests per second</text>`,
    ...contenders.map((each) => {
      const width = Math.max(1, Math.round(rateOf(each) * scale));
      return (
        `<text x="240" y="${(y += 22)}" text-anchor="end">${each.name}</text>` +
        `<rect x="250" y="${y - 13}" width="${width}" height="16" fill="${each.name.startsWith('cachepage') ? '#0b62d6' : '#a9b2c0'}"/>` +
        `<text x="${256 + width}" y="${y}">${whole(rateOf(each))}</text>`
      );
    }),
  ]);
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="730" height="${y + 20}" font-family="sans-serif" font-size="13" fill="#1b2330">`;
  return [svg, '<rect width="100%" height="100%" fill="#fff"/>', ...marks, '</svg>\n'].join('\n');
}

module.exports = { chart, markdown, verdicts };
