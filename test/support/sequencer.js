// Starts the long test files first, so that the short ones fill the time in which those wait.
const { readFileSync } = require('node:fs');
const { default: DefaultSequencer } = require('@jest/test-sequencer');

/** The long files are those that repeat their tests for many stores. Those that fork processes are longest. */
function weightOf(file) {
  const source = readFileSync(file, 'utf8');
  const patterns = [
    /describeStores\(\s*(ALL|SHARED|NETWORKED|\[[^\]]*,)/,
    /describeStores\(/,
    /support\/(processes|typescript)/,
  ];
  return patterns.reduce((weight, pattern) => weight * 2 + Number(pattern.test(source)), 0);
}

module.exports = class extends DefaultSequencer {
  async sort(tests) {
    return (await super.sort(tests)).sort((a, b) => weightOf(b.path) - weightOf(a.path));
  }
};
