import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { inMatrix } from './matrix';

export const ROOT = path.join(__dirname, '../..');

// These processes end before optimised code has paid for its making.
const FLAGS = ['--no-warnings', ...inMatrix([], ['--no-opt'])];

const children = [];

afterEach(() => {
  for (const child of children.splice(0)) child.kill('SIGKILL');
});

/** Another process with the built package and this cache. `call` runs one of the tasks in worker.js. */
export const worker = (config) => startWorker(config, children);

/** Like `worker`, but the process outlives the test. It is added to `started`, and the caller must end it. */
export async function startWorker(config, started) {
  const child = fork(path.join(__dirname, 'worker.js'), [JSON.stringify(config)], {
    execArgv: FLAGS,
    env: process.env,
  });
  started.push(child);
  await once(child, 'message');
  const call = async (task, ...args) => {
    child.send({ task, args });
    const [{ result, error }] = await once(child, 'message');
    if (error) throw new Error(error);
    return result;
  };
  return { child, call };
}

export function run(program, args, { input = '', env = {}, ...options } = {}) {
  return new Promise((resolve) => {
    const settings = { cwd: ROOT, timeout: 25_000, env: { ...process.env, ...env }, ...options };
    const child = execFile(program, args, settings, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}

export const runNode = (args, options = {}) => run(process.execPath, [...FLAGS, ...args], options);
