// Implements `getOrSet`, which computes a missing value once for all callers.
import { AsyncLocalStorage } from 'node:async_hooks';
import { later } from '../../common/async';
import { show } from '../../common/errors';
import { processWide } from '../../common/state';
import { lockKey } from '../config/keys';
import { currentTick } from '../expiry/expiry-clock';
import { lastLogged } from '../expiry/expiry-log';
import type { ExpirySnapshot } from '../expiry/expiry-tracker';
import { currentScope, isOutdated, noteTags, ownScope, TagScope } from '../expiry/tag-scope';
import type { Era } from '../store/call-order';
import { backOff, tryLock, type Release } from '../store/lock';
import { orIfDown } from '../store/store';
import { hasHoles, markerSource, pack, unpack } from './packing';
import type { Live, Reading, ValueSlot } from './values';

interface Outcome {
  bytes: Buffer;
  tags: readonly string[];
  createdAt: number;
  /** Whether none of its tags has been expired since, which a page that is made from it has to ask. */
  isCurrent: () => Promise<boolean>;
  /** Only the call that computed the value may use it: it may predate an expiry, hold a visitor's data, or rest on a failed query. */
  isOwnersOnly?: boolean;
}

// `LEASE` is how long to wait for another process's computation. `JOINABLE` is how long new callers may join
// one in this process.
const LEASE = 5000;
const JOINABLE = 30_000;
// A call that has joined a computation looks for a stored value every `LOOK_AGAIN`. It stops waiting after `ABANDONED`.
const LOOK_AGAIN = 500;
const ABANDONED = 600_000;
// A value that is nested in itself more often than this is taken for endless recursion.
const MAX_SELF_NESTING = 8;

const computations = processWide('computations', () => new WeakMap<Era, Computation>());
const state = processWide('getOrSet runs', () => ({ storage: new AsyncLocalStorage<Run>(), count: 0 }));

/** One run of the function that computes a value. It knows which runs it waits for, so that none waits for itself. */
class Run {
  isRunning = false;
  /** The run that started this one. */
  parent = Run.current();
  /** The runs that this one has started or joined. */
  readonly awaited = new Set<Run>();

  constructor(readonly slot: ValueSlot) {
    this.parent?.awaited.add(this);
  }

  /** The run that the calling code is part of. A timer that a run has set may outlive it. */
  static current(): Run | undefined {
    const run = state.storage.getStore();
    return run?.isRunning ? run : undefined;
  }

  async perform(compute: () => unknown): Promise<unknown> {
    this.isRunning = true;
    state.count++;
    try {
      return await state.storage.run(this, compute);
    } finally {
      this.isRunning = false;
      this.parent = undefined;
      this.awaited.clear();
      // While it is enabled, AsyncLocalStorage slows every promise in the process.
      if (--state.count === 0) state.storage.disable();
    }
  }

  /** How many runs are computing this slot, among this one and those around it. */
  depthIn(slot: ValueSlot): number {
    const isSame = this.isRunning && this.slot.key === slot.key && this.slot.place === slot.place;
    return Number(isSame) + (this.parent?.depthIn(slot) ?? 0);
  }

  waitsFor(other: Run): boolean {
    const reached = new Set<Run>([this]);
    for (const run of reached) for (const next of run.awaited) reached.add(next);
    return reached.has(other);
  }
}

/** The entry that was read, unless it is older than the call allows. */
const currentIn = (reading: Reading | undefined, { call }: ValueSlot): Live | undefined =>
  reading?.live && reading.live.createdAt >= call.changedAt ? reading.live : undefined;

/** Returns the stored value, or computes it once for all concurrent callers. */
export function getOrSet(slot: ValueSlot, compute: () => unknown): Promise<unknown> {
  noteTags(slot.call.tags);
  return slot.place.order.during(slot.key, async (era) => {
    // A computation that began before this call may predate an expiry that this call must see.
    const earlier = computations.get(era);
    for (;;) {
      const reading = await slot.lookUp();
      const live = currentIn(reading, slot);
      if (live) return live.value;
      const [caller, latest] = [Run.current(), computations.get(era)];
      const joinable = latest?.isJoinable(slot, latest === earlier) ? latest : undefined;
      if (caller && (caller.depthIn(slot) > 0 || joinable?.run.waitsFor(caller)))
        return computeAside(slot, compute, caller);
      const computation = joinable ?? new Computation(slot, compute, era, reading !== undefined);
      caller?.awaited.add(computation.run);
      const outcome = await (joinable?.join(slot) ?? computation.outcome).catch((error: unknown) => {
        // The caller may make a page of the error, such as "not found".
        if (computation.scope) ownScope()?.inherit(computation.scope);
        throw error;
      });
      if (!outcome) continue;
      const { bytes, tags, createdAt, isOwnersOnly } = outcome;
      if (joinable && (isOwnersOnly ?? (hasHoles(bytes) && !markerSource.getStore()))) continue;
      // Only the store can tell whether such a value is still good.
      if (computation === earlier && (tags.length > 0 || createdAt < slot.call.changedAt)) continue;
      slot.noteUse(tags, outcome.isCurrent);
      return unpack(bytes);
    }
  });
}

/** The computation that is under way waits for this call, so it cannot be joined. It alone stores its value. */
async function computeAside(slot: ValueSlot, compute: () => unknown, caller: Run): Promise<unknown> {
  if (caller.depthIn(slot) >= MAX_SELF_NESTING)
    throw new RangeError(`cache.getOrSet: the value or fragment ${show(slot.key)} keeps asking for itself`);
  return unpack(pack(await new Run(slot).perform(compute), slot));
}

/** Computes a value and stores it, for the call that starts it and for those that join it. */
class Computation {
  readonly run: Run;
  readonly outcome: Promise<Outcome>;
  /** Absent until the function runs. */
  scope: TagScope | undefined;
  readonly #tick = currentTick();
  readonly #began = performance.now();
  #release: Release | undefined;

  constructor(
    private readonly slot: ValueSlot,
    private readonly compute: () => unknown,
    private readonly era: Era,
    storeIsUp: boolean,
  ) {
    // After a delete, later callers must not wait for this computation's lease.
    era.onOver = () => void this.#release?.();
    const close = (): void => {
      clearTimeout(timer);
      if (computations.get(era) !== this) return;
      computations.delete(era);
      era.onOver = undefined;
    };
    // A function that never settles must not keep its caller alive.
    const timer = later(JOINABLE, close);
    this.run = new Run(slot);
    this.outcome = this.#produce(storeIsUp && !era.isOver)
      .finally(() => this.#release?.())
      .finally(close);
    computations.set(era, this);
  }

  isJoinable(slot: ValueSlot, isEarlier: boolean): boolean {
    if (performance.now() - this.#began > JOINABLE) return false;
    return !isEarlier || slot.place.clock.lastExpiry(slot.names(slot.call.tags)) <= this.#tick;
  }

  /** Gives no outcome if the call is to start over, as when a later call has stored the value. */
  join(slot: ValueSlot): Promise<Outcome | undefined> {
    let timer: NodeJS.Timeout | undefined;
    return new Promise<Outcome | undefined>((resolve, reject) => {
      const look = async (): Promise<void> => {
        if (currentIn(await slot.lookUp(), slot) || performance.now() - this.#began > ABANDONED)
          resolve(undefined);
      };
      timer = setInterval(() => void look().catch(reject), LOOK_AGAIN).unref();
      this.outcome.then(resolve, reject);
    }).finally(() => clearInterval(timer));
  }

  async #produce(mayStore: boolean): Promise<Outcome> {
    const { slot, era } = this;
    const ready = mayStore ? await orIfDown(this.#prepare(), undefined) : undefined;
    const live = currentIn(ready?.reading, slot);
    if (live) return { ...live, isCurrent: slot.validity(live.tags, live.tokenSet) };

    const outcome = await this.#compute(ready?.snapshot);
    if (outcome.isOwnersOnly) return outcome;
    const expiresAt = slot.call.expiresAt();
    const keeps = ready && expiresAt > Date.now() && !era.isOver;
    const tokenSet =
      keeps && (await orIfDown(slot.acquireTokens(outcome.tags, expiresAt, ready.snapshot), undefined));
    if (keeps) outcome.isCurrent = slot.validity(outcome.tags, tokenSet || undefined);
    if (await isOutdated(slot.shard.tracker, outcome.tags)) return { ...outcome, isOwnersOnly: true };
    if (!tokenSet || era.isOver) return outcome;
    // This leaves alone a value that another process has set in the meantime.
    const store = (): Promise<boolean> =>
      slot.replace(ready.reading.raw, { ...outcome, expiresAt, tokenSet });
    await orIfDown(slot.inTurn('update', store), false);
    return outcome;
  }

  /** Waits until this process may compute, or another has stored the value. */
  async #prepare(): Promise<{ snapshot: ExpirySnapshot; reading: Reading }> {
    const { slot } = this;
    const { store, tracker } = slot.shard;
    const snapshot = await tracker.takeSnapshot();
    if (store.isLocal) return { snapshot, reading: await slot.read() };
    // An expiry changes the key, so that callers do not wait for older work.
    const key = lockKey('lease', `${lastLogged(snapshot.log, slot.names(slot.call.tags))}:${slot.key}`);
    const giveUp = performance.now() + LEASE;
    for (let attempt = 3; ; attempt++) {
      this.#release = await tryLock(store, key, LEASE);
      // The overwrite may have come while the lease was on its way.
      if (this.era.isOver) await this.#release?.();
      const reading = await slot.read();
      if (this.#release || performance.now() > giveUp || currentIn(reading, slot))
        return { snapshot, reading };
      await backOff(attempt);
    }
  }

  async #compute(snapshot: ExpirySnapshot | undefined): Promise<Outcome> {
    const { tracker } = this.slot.shard;
    const createdAt = Date.now();
    const scope = (this.scope = new TagScope());
    scope.add(this.slot.call.tags);
    scope.parent = currentScope();
    scope.watch(snapshot?.log && ((names) => tracker.mayHaveExpired(names, snapshot)));
    const output = { writableEnded: false };
    scope.output = new WeakRef(output);
    try {
      const value = await scope.run(() => this.run.perform(this.compute));
      const tags = scope.collect();
      const isCurrent = this.slot.validity(tags, undefined, snapshot);
      const result = { bytes: pack(value, this.slot), tags, createdAt, isCurrent };
      const isPersonal = markerSource.getStore()?.isPersonal(result.bytes, typeof value === 'string');
      return isPersonal || scope.refusal ? { ...result, isOwnersOnly: true } : result;
    } finally {
      output.writableEnded = true;
      scope.unwatch();
    }
  }
}
