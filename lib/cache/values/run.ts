// Knows which runs of `getOrSet` functions wait for which, so that none is made to wait for itself.
import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../common/process-wide';
import type { ValueSlot } from './values';

const state = processWide('getOrSet runs', () => ({ storage: new AsyncLocalStorage<Run>(), count: 0 }));

/** One run of the function that computes a value. */
export class Run {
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
    const isSame = this.isRunning && this.slot.key === slot.key && this.slot.core.clock === slot.core.clock;
    return Number(isSame) + (this.parent?.depthIn(slot) ?? 0);
  }

  waitsFor(other: Run): boolean {
    const reached = new Set<Run>([this]);
    for (const run of reached) for (const next of run.awaited) reached.add(next);
    return reached.has(other);
  }
}
