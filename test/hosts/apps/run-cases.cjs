// Runs the cases of every server with no test runner, so that any runtime can.
const { configureCaches } = require('cachepage');
const { CASES, runCase } = require('./protocol-cases');

process.on('warning', (warning) => console.log(warning));

async function main() {
  let passed = 0;
  for (const [name, body] of Object.entries(CASES)) {
    configureCaches({});
    await runCase(process.argv[2], body).then(
      () => passed++,
      (error) => console.log(name, error),
    );
  }
  console.log(`${passed} cases passed`);
}

main();
