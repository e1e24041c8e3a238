module.exports = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  modulePathIgnorePatterns: ['<rootDir>/test/conformance/', '<rootDir>/test/prototype-kit/'],
  moduleNameMapper: {
    '^cachepage$': '<rootDir>/index.ts',
    '^cachepage/testing$': '<rootDir>/lib/testing/contract.ts',
  },
  transform: { '\\.ts$': ['ts-jest', { diagnostics: false }] },
  setupFilesAfterEnv: ['<rootDir>/test/support/setup.ts'],
  testTimeout: 30_000,
  maxWorkers: 2,
};
