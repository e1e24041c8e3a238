// The request or computation that makes a database query, as a driver's watch sees it.
import type { ServerResponse } from 'node:http';
import { types } from 'node:util';
import { checkFunction, isThenable } from '../../common/checks';
import { processWide } from '../../common/process-wide';
import { gateOutput } from '../../internals/output-gate';
import type { Reason } from '../../observe/reasons';
import { watchRequests } from './request-scope';
import { noteBatch, ownScope, refuseBatch, startFollowing, TagScope } from './tag-scope';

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

function awaitedBy(res: ServerResponse): Set<Promise<unknown>> {
  const known = awaited.get(res);
  if (known) return known;
  const work = new Set<Promise<unknown>>();
  awaited.set(res, work);
  gateOutput(res, () => expiriesOf(res));
  return work;
}

export class Caller {
  readonly #scope: TagScope;
  readonly #root: TagScope;

  constructor(scope: TagScope) {
    this.#scope = this.#root = scope;
    while (this.#root.parent) this.#root = this.#root.parent;
  }

  /** When the request or computation began, on the clock of `performance.now()`. */
  get began(): number {
    return this.#scope.began;
  }

  /** A job that a request once started is in its scope for ever, and must not tag other requests' pages. */
  get #isJob(): boolean {
    return this.#root.hasEnded && this.#root.hasLapsed && this.#scope.hasLapsed;
  }

  read(tags: readonly string[], mayBeBatch = false): void {
    this.#scope.add(tags);
    if (mayBeBatch && !this.#isJob) noteBatch(tags);
  }

  refuse(reason: Reason, cause?: string, mayBeBatch = false): void {
    this.#scope.refuse(reason, cause);
    if (mayBeBatch && !this.#isJob) refuseBatch(reason, cause);
  }

  wrote(cause: string): void {
    this.#scope.noteWrite(cause);
  }

  /** Holds the request's response back until `expiry` has settled. */
  waitFor(expiry: Promise<unknown>): void {
    const res = this.#root.output?.deref() as ServerResponse | undefined;
    if (typeof res?.end !== 'function' || res.destroyed) return;
    const work = awaitedBy(res).add(expiry);
    const done = (): boolean => work.delete(expiry);
    expiry.then(done, done);
  }
}

/** Absent in a background job. */
export function currentCaller(): Caller | undefined {
  const scope = ownScope();
  return scope && new Caller(scope);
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
