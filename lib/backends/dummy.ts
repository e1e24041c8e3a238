// The backend that stores nothing.
import type { Backend } from './backend';

/** Accepts every write and keeps nothing, so that code which uses a cache runs without one. */
export class DummyBackend implements Backend {
  getMany(keys: readonly string[]): Promise<undefined[]> {
    return Promise.resolve(keys.map(() => undefined));
  }

  set(): Promise<boolean> {
    return Promise.resolve(true);
  }

  swap(_key: string, expected: Buffer | undefined): Promise<boolean> {
    return Promise.resolve(expected === undefined);
  }

  delete(): Promise<boolean> {
    return Promise.resolve(false);
  }

  clear(): Promise<void> {
    return Promise.resolve();
  }
}
