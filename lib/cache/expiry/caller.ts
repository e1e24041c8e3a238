// What a database watch needs of the request that makes a query: holding its response back, and hiding queries from it.
import type { ServerResponse } from 'node:http';
import { types } from 'node:util';
import { checkFunction, isThenable } from '../../common/checks';
import { getOrInsert } from '../../common/collections';
import { processWide } from '../../common/process-wide';
import { gateOutput } from '../../internals/output-gate';
import { watchRequests } from './request-scope';
import { ownScope, startFollowing, TagScope } from './tag-scope';

/** The expiries that each response has to wait for. */
const awaited = processWide('awaited expiries', () => new WeakMap<object, Set<Promise<unknown>>>());

/** The responses that are being held back. While there is one, no expiry waits to be merged with later ones. */
export const heldResponses = processWide('held responses', () => ({
  count: 0,
  listeners: new Set<() => void>(),
}));

async function hold(work: Set<Promise<unknown>>): Promise<void> {
  heldResponses.count++;
  for (const listener of heldResponses.listeners) listener();
  await Promise.allSettled(work);
  heldResponses.count--;
}

/** Resolves when the expiries that this response has to wait for have settled. Absent if there are none. */
export function expiriesOf(res: ServerResponse): Promise<void> | undefined {
  const work = awaited.get(res);
  return work?.size ? hold(work) : undefined;
}

/** Apart from `holdResponse`, so that an expiry's callbacks do not keep the response alive. */
const gate = (res: ServerResponse): void => gateOutput(res, () => expiriesOf(res));

/** Holds the response of the scope's request back until `expiry` has settled. */
export function holdResponse(scope: TagScope, expiry: Promise<unknown>): void {
  const res = scope.root.output?.deref() as ServerResponse | undefined;
  if (typeof res?.end !== 'function' || res.destroyed) return;
  if (!awaited.has(res)) gate(res);
  const work = getOrInsert(awaited, res, () => new Set()).add(expiry);
  const done = (): boolean => work.delete(expiry);
  expiry.then(done, done);
}

/** Call this when a watch starts. What is being rendered by then has made queries that nobody saw. */
export function followRequests(): void {
  watchRequests();
  startFollowing().refuse('unknown-tables');
}

function hidden<T>(hides: TagScope['hides'], work: () => T): T {
  const parent = ownScope();
  if (!parent) return work();
  return Object.assign(new TagScope(), { parent, hides }).run(work);
}

/**
 * Runs `work` and returns its result. What it reads does not count for the page or value around it, which may
 * therefore show old data until its timeout. Its writes count as usual.
 */
export function untracked<T>(work: () => T): T {
  checkFunction(work, 'untracked: its argument');
  return hidden('reads', () => {
    const result = work();
    // The query builders of Knex, Drizzle and Mongoose make their query only when they are awaited.
    return isLazy(result)
      ? (new Promise((resolve, reject) => void result.then(resolve, reject)) as T)
      : result;
  });
}

const isLazy = (value: unknown): value is PromiseLike<unknown> =>
  isThenable(value) && !types.isPromise(value);

/** For a hole, which runs for each visitor: neither its reads nor its writes are the page's. */
export const apartFromPage = <T>(work: () => T): T => hidden('all', work);
