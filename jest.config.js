const { inMatrix } = require('./test/support/matrix');

// Tests stay on loopback. With this set, each Node process that they start would first parse every root certificate.
delete process.env.NODE_EXTRA_CA_CERTS;

const jsc = { parser: { syntax: 'typescript' }, target: 'es2023' };

module.exports = {
  roots: ['<rootDir>/test'],
  testMatch: inMatrix(['**/*.test.ts', '**/*.matrix.ts']),
  modulePathIgnorePatterns: [
    '<rootDir>/test/conformance/',
    '<rootDir>/test/prototype-kit/',
    '<rootDir>/test/hosts/',
  ],
  moduleNameMapper: {
    '^cachepage$': '<rootDir>/index.ts',
    '^cachepage/testing$': '<rootDir>/lib/testing/contract.ts',
  },
  transform: {
    // Each test file loads the package anew, and in the quick run only the exports and the backends that it uses.
    '(index|config/servers)\\.ts$': [
      '@swc/jest',
      { jsc, module: { lazy: { patterns: inMatrix([], ['.']) } } },
    ],
    '\\.ts$': ['@swc/jest', { jsc }],
  },
  testEnvironment: '<rootDir>/test/support/environment.js',
  testSequencer: '<rootDir>/test/support/sequencer.js',
  setupFilesAfterEnv: ['<rootDir>/test/support/setup.ts'],
  testTimeout: 30_000,
  // More workers than a small machine has cores, because the long files mostly wait for servers and timeouts.
  maxWorkers: 5,
  // On a busy machine a worker needs more than the default half second to exit.
  workerGracefulExitTimeout: 5000,
};
