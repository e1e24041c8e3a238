// Starts the long test files first, so that the short ones fill the time in which those wait.
const path = require('node:path');
const { default: DefaultSequencer } = require('@jest/test-sequencer');

// Jest orders files by their last duration, but a fresh clone has none, and these files are small.
const LONGEST = [
  'mongodb',
  'purging',
  'contract',
  'fast-path',
  'mysql2',
  'cli',
  'pg',
  'connecting',
  'refusals',
  'poll',
  'postgres',
  'topologies',
  'processes',
  'dashboard',
  'docs',
  'released',
  'orms',
  'no-harm',
  'tables',
  'cluster-warning',
];

function rankOf(test) {
  const rank = LONGEST.indexOf(path.basename(test.path, '.test.ts'));
  return rank === -1 ? LONGEST.length : rank;
}

module.exports = class extends DefaultSequencer {
  async sort(tests) {
    return (await super.sort(tests)).sort((a, b) => rankOf(a) - rankOf(b));
  }
};
