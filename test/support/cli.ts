// The command line, as a process or as a call.
import { Readable } from 'node:stream';
import { main } from '../../lib/cli/main';
import { inMatrix } from './matrix';
import { runNode } from './processes';
import { BIN } from './servers';

export const cli = (args, options = {}) => runNode([BIN, ...args], { env: { CACHE_URL: '' }, ...options });

async function callMain(args, { input = '', env: given = {} } = {}) {
  const output = { stdout: '', stderr: '' };
  const { stdin, stdout, stderr, env } = process;
  const use = (stream, name) => Object.defineProperty(process, name, { value: stream, configurable: true });
  for (const name of ['stdout', 'stderr']) use({ write: (text) => (output[name] += text) }, name);
  use(Readable.from([Buffer.from(input)]), 'stdin');
  use({ ...env, CACHE_URL: '', ...given }, 'env');
  try {
    return { code: await main(args), ...output };
  } finally {
    for (const [name, real] of Object.entries({ stdin, stdout, stderr, env })) use(real, name);
  }
}

/** Like `cli`, but `npm test` spares the process. For one command at a time. */
export const quickCli = inMatrix(cli, callMain);
