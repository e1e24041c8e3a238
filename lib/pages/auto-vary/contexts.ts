// Sees a handler read an AsyncLocalStorage, such as one in which middleware keeps the tenant.
import { AsyncLocalStorage, type AsyncResource } from 'node:async_hooks';
import { later } from '../../common/async';
import { uniqueId } from '../../common/bytes';
import { processWide } from '../../common/state';
import { SUFFIX } from '../model/page';
import { callerOf } from './caller';
import { besidesSpans, tracerOf } from './libraries';
import { isOurs } from './names';

type Storage = AsyncLocalStorage<unknown>;

/** Is told of the reads in one handler's async context. */
interface Listener {
  readonly names: ReadonlySet<string>;
  readonly isCounting: boolean;
  readonly inputs: { lookUp: AsyncResource };
  readonly onStop: (() => void)[];
  note(name: string): void;
}

/** A timer may keep a handler's context for long, so this lets go of its listener at the end. */
type Watch = { listener: Listener | undefined };

interface Context {
  name: string;
  storage: WeakRef<Storage>;
  /** Empty for a tracer's. Another process may have given the name to another storage, so values differ by this. */
  id: string;
  isTracers: boolean;
}

// Not at once, because to switch it on and off for each miss would cost more than it saves.
const SWITCH_OFF_AFTER = 100;

const state = processWide('contexts', () => ({
  watches: new AsyncLocalStorage<Watch>(),
  /** How many watches have a listener. */
  count: 0,
  idleTimer: undefined as NodeJS.Timeout | undefined,
  byName: new Map<string, Context>(),
  byStorage: new WeakMap<Storage, Context | 'no input'>(),
  getStore: undefined as ((this: Storage) => unknown) | undefined,
}));

function register(storage: Storage, owner: string): Context | 'no input' {
  const tracer = tracerOf(owner);
  // dd-trace has many storages, and keeps only its own books in them.
  if (tracer === 'dd-trace') return 'no input';
  const first = `context:${tracer ?? owner}`;
  let name = first;
  for (let n = 2; state.byName.get(name)?.storage.deref(); n++) name = `${first}${SUFFIX}${n}`;
  const id = tracer && name === first ? '' : uniqueId();
  const context = { name, storage: new WeakRef(storage), id, isTracers: tracer !== undefined };
  state.byName.set(name, context);
  return context;
}

function getStore(this: Storage): unknown {
  const read = state.getStore as (this: Storage) => unknown;
  const store = read.call(this);
  let context = state.byStorage.get(this);
  if (context === 'no input') return store;
  const listener = (read.call(state.watches) as Watch | undefined)?.listener;
  if (!listener) return store;
  if (!context && isOurs(this)) return (state.byStorage.set(this, 'no input'), store);
  if (!listener.isCounting || (context && listener.names.has(context.name))) return store;
  // The store is the handler's own only if there was none. Otherwise it may have been made from that one.
  if (store !== undefined && listener.inputs.lookUp.runInAsyncScope(read, this) === undefined) return store;
  const owner = callerOf(getStore);
  // `run` looks at the store that it is about to replace.
  if (owner.startsWith('node:')) return store;
  if (!context) state.byStorage.set(this, (context = register(this, owner)));
  if (context !== 'no input') listener.note(context.name);
  return store;
}

function switchOff(): void {
  state.idleTimer = undefined;
  if (state.count === 0) state.watches.disable();
}

/** Runs the handler. From the first call on, every `getStore` in the process passes through this file. */
export function watchContexts<T>(listener: Listener, handler: () => T): T {
  if (!state.getStore) {
    state.getStore = Reflect.get(AsyncLocalStorage.prototype, 'getStore');
    AsyncLocalStorage.prototype.getStore = getStore;
  }
  const watch: Watch = { listener };
  state.count++;
  listener.onStop.push(() => {
    watch.listener = undefined;
    // Before Node 24, an AsyncLocalStorage slows every hit, so ours is switched off while no handler runs.
    if (--state.count === 0) state.idleTimer ??= later(SWITCH_OFF_AFTER, switchOff);
  });
  return state.watches.run(watch, handler);
}

/** What the input of this name holds in the current context, unless no handler of this process has read it yet. */
export function contextValue(name: string): { id: string; held: unknown[] } | undefined {
  const context = state.byName.get(name);
  const storage = context?.storage.deref();
  if (!context || !storage) return undefined;
  const store = state.getStore?.call(storage);
  const held = context.isTracers ? besidesSpans(store) : store === undefined ? [] : [store];
  return { id: context.id, held };
}
