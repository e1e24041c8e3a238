import { access, existsSync, statfsSync } from 'node:fs';
import { inMatrix } from './matrix';

// The real fast-check, seeded, and loaded only by the files that use it.
const mockRuns = inMatrix(300, 100);
jest.mock('fast-check', () => {
  const fc = jest.requireActual('fast-check');
  fc.configureGlobal({ seed: 9111, numRuns: mockRuns });
  return fc;
});

// A database waits for the disk at each commit, which takes seconds on a busy machine.
const memory = existsSync('/dev/shm') && statfsSync('/dev/shm');
if (memory && memory.bavail * memory.bsize > 2 ** 32) process.env.TEST_DATA_DIR ??= '/dev/shm';

// Loaded late, so that a test file can still replace one of the package's modules with `jest.mock`.
beforeEach(() => require('cachepage').configureCaches({}));
afterEach(() => jest.restoreAllMocks());

// Guards against a lost wake-up of Node's thread pool, which would stall an idle worker until its test times out.
const heartbeat = setInterval(() => access(__filename, () => {}), 1000).unref();
afterAll(() => clearInterval(heartbeat));
