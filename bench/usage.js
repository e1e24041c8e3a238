// What a process uses, as Linux counts it.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');

const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);

const withChildren = (pid) => [
  pid,
  ...(String(spawnSync('pgrep', ['-P', String(pid)]).stdout).match(/\d+/g) ?? []),
];

/** The time that all threads of these processes have run, in the kernel too. */
function cpuSeconds(pids) {
  const threads = pids.flatMap((pid) =>
    fs.readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}`),
  );
  return sum(threads.map((thread) => parseInt(fs.readFileSync(`${thread}/schedstat`, 'utf8')))) / 1e9;
}

/** `VmRSS` is the resident size now, and `VmHWM` is its peak. */
function residentMegabytes(pid, field = 'VmRSS') {
  return (
    Number(new RegExp(`${field}:\\s+(\\d+)`).exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
  );
}

module.exports = { cpuSeconds, residentMegabytes, sum, withChildren };
