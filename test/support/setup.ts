import fc from 'fast-check';
import { configureCaches } from 'cachepage';

fc.configureGlobal({ seed: 9111, numRuns: 300 });

beforeEach(() => configureCaches({}));
afterEach(() => jest.restoreAllMocks());
