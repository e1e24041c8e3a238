// Notices a cache block that Nunjucks did not wait for. Across files, that only shows when a template runs.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers';
import { processWide } from '../common/state';

export type Callback = (error: Error | null, text?: string) => void;
export type Render = (...args: unknown[]) => unknown;

interface PendingBlock {
  name: string;
  /** Runs the rest of the template. It is set once the block has its result. */
  resume?: () => void;
}

/** A render, or the body of a cache block. */
interface Scope {
  pending: PendingBlock[];
  ended: boolean;
}

const scopes = processWide('nunjucks scopes', () => new AsyncLocalStorage<Scope>());

const ASYNC_ONLY = 'it needs an asynchronous render, so pass a callback';
const NOT_AWAITED =
  'Nunjucks did not wait for it, as its file or {% block %} is used inside a plain for or if, or inside ' +
  'set, filter, call or a macro. Use asyncEach or ifAsync, or put the cache block around that tag';

function end(scope: Scope, problem: string): Error | undefined {
  scope.ended = true;
  const [block] = scope.pending.splice(0);
  return block && new Error(`cache block "${block.name}": ${problem}`);
}

/** Makes a render function fail if it ends before one of its blocks has. One with no callback can have none. */
export function watched(render: Render): Render {
  return function (this: unknown, ...args) {
    const scope: Scope = { pending: [], ended: false };
    const at = args.findIndex((argument) => typeof argument === 'function');
    if (at === -1) {
      const text = scopes.run(scope, () => render.apply(this, args));
      const dropped = end(scope, ASYNC_ONLY);
      if (dropped) throw dropped;
      return text;
    }
    const done = args[at] as Callback;
    const finish: Callback = (error, text) => {
      const dropped = end(scope, NOT_AWAITED);
      if (error ?? dropped) done(error ?? dropped ?? null);
      else done(null, text);
    };
    return scopes.run(scope, () => render.apply(this, args.with(at, finish)));
  };
}

/**
 * The newest block resumes first, each in its own event loop iteration. So one that nothing waits for is still
 * pending when its render ends, however quick the store is.
 */
function resumeNewest({ pending }: Scope): void {
  const resume = pending.at(-1)?.resume;
  if (!resume) return;
  pending.pop();
  resume();
}

/** Hands a block's result to the rest of its template. */
export function deliver(name: string, result: Promise<string>, done: Callback): void {
  const current = scopes.getStore();
  const scope = current && !current.ended ? current : { pending: [], ended: false };
  const block: PendingBlock = { name };
  scope.pending.push(block);
  const schedule = (): unknown => setImmediate(resumeNewest, scope);
  const ready = (error: Error | null, text?: string): void => {
    block.resume = () => {
      try {
        done(error, text);
      } catch (thrown) {
        // The rest of the template runs inside `done`, and its errors must come out as well.
        if (!error) done(thrown as Error);
      }
      if (scope.pending.length > 0) schedule();
    };
    schedule();
  };
  result.then((text) => ready(null, text), ready);
}
