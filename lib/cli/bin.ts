#!/usr/bin/env node
// The entry point of the `cachepage` command.

import { main } from './main';

// `cachepage warm list.txt | head` closes the pipe early.
process.stdout.on('error', () => process.exit(1));

void main(process.argv.slice(2)).then((code) => (process.exitCode = code));
