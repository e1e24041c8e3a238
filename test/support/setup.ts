import fc from 'fast-check';

fc.configureGlobal({ seed: 9111, numRuns: 300 });

// Loaded late, so that a test file can still replace one of the package's modules with `jest.mock`.
beforeEach(() => require('cachepage').configureCaches({}));
afterEach(() => jest.restoreAllMocks());

// Tests stay on loopback. With this set, each Node process that they start would first parse every root certificate.
delete process.env.NODE_EXTRA_CA_CERTS;
