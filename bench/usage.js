// What a process uses, as Linux counts it.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');

const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);

const withChildren = (pid) => [
  pid,
  ...(String(spawnSync('pgrep', ['-P', String(pid)]).stdout).match(/\d+/g) ?? []),
];

/** A process or a thread may end at any moment, as nginx's cache loader does after a minute. */
function unlessGone(read, fallback) {
  try {
    return read();
  } catch (error) {
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return fallback;
    throw error;
  }
}

/** The time that all threads of these processes have run, in the kernel too. */
function cpuSeconds(pids) {
  const threads = pids.flatMap((pid) =>
    unlessGone(() => fs.readdirSync(`/proc/${pid}/task`), []).map((id) => `/proc/${pid}/task/${id}`),
  );
  const timeOf = (thread) => parseInt(unlessGone(() => fs.readFileSync(`${thread}/schedstat`, 'utf8'), '0'));
  return sum(threads.map(timeOf)) / 1e9;
}

/** `VmRSS` is the resident size now, and `VmHWM` is its peak. */
function residentMegabytes(pid, field = 'VmRSS') {
  const status = unlessGone(() => fs.readFileSync(`/proc/${pid}/status`, 'utf8'), '');
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)?.[1] ?? 0) / 1024;
}

module.exports = { cpuSeconds, residentMegabytes, sum, withChildren };
