// The inputs that one run of a handler has read.
import type { Inputs } from './inputs';
import { RESULT } from './names';

// Far more than real pages read. A page that lists all headers, cookies and locals has about a hundred.
export const MAX_INPUTS = 256;

type Callable = (...args: unknown[]) => unknown;

export class Reads {
  /** In the order of their first read, the ignored ones too. It stops growing just past `MAX_INPUTS`. */
  readonly names = new Set<string>();
  /** The name under which the handler has changed or replaced the session. */
  sessionChange: string | undefined;
  isActive = true;
  /** Something has replaced the request's prototype, after which reads of absent properties went unseen. */
  isIncomplete = false;
  readonly inputs: Inputs;
  /** What the handler has set itself, and so does not get from the request. */
  readonly #written = new Set<string>();
  readonly #wrappers = new Map<string, { of: Callable; wrapper: Callable }>();
  readonly #evaluatesIgnored: boolean;
  #count = 0;

  constructor(inputs: Inputs, evaluatesIgnored: boolean) {
    this.inputs = inputs;
    this.#evaluatesIgnored = evaluatesIgnored;
  }

  /** Whether the code that is running is the handler's. */
  get isCounting(): boolean {
    return this.isActive && !this.inputs.observation.isPaused;
  }

  note(name: string): void {
    if (!this.isCounting) return;
    this.#count++;
    if (this.names.has(name) || this.#written.has(name) || this.names.size > MAX_INPUTS) return;
    if (!this.#evaluatesIgnored && this.inputs.isIgnored(name)) return;
    // Now, before the handler can change the value.
    this.inputs.valueOf(name);
    this.names.add(name);
  }

  noteWrite(name: string): void {
    if (this.isCounting) this.#written.add(name);
  }

  /** Notes the read of a property, and gives its value. A function comes wrapped, to see what a call reads. */
  observe(name: string, read: () => unknown, isGetter: boolean): unknown {
    if (!this.isCounting || this.#written.has(name)) return read();
    this.note(name);
    const count = this.#count;
    const value = read();
    if (isGetter && this.#count === count) this.note(name + RESULT);
    return typeof value === 'function' ? this.#wrapped(name, value as Callable) : value;
  }

  #wrapped(name: string, fn: Callable): Callable {
    const known = this.#wrappers.get(name);
    if (known?.of === fn) return known.wrapper;
    const noteResult = (): void => this.note(name + RESULT);
    const wrapper = new Proxy(fn, {
      apply: (_, self, args: unknown[]) => {
        const count = this.#count;
        try {
          return Reflect.apply(fn, self, args);
        } finally {
          // What it does without reading an input comes from its closure, which cannot be seen. That holds
          // even if it gives nothing, as `() => user` does for an anonymous visitor.
          if (this.#count === count) noteResult();
        }
      },
      get: (_, key) => {
        // State that hangs on the function is as hidden as its closure.
        if (typeof key === 'string' && !(key in Function.prototype) && key in fn && key !== 'prototype')
          noteResult();
        return Reflect.get(fn, key) as unknown;
      },
    });
    this.#wrappers.set(name, { of: fn, wrapper });
    return wrapper;
  }
}
