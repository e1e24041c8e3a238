// What one run of a handler has read and changed. Proxies tell which keys it reads of the headers, the cookies, the
// session, the locals and the query.
import { originalDescriptor } from '../model/properties';
import { callerOf } from './caller';
import type { Inputs } from './inputs';
import { isTracersCode, isTracersKey } from './libraries';
import {
  ALL,
  CHOSEN_BY_VISITORS,
  isAppSymbol,
  isMethod,
  isObject,
  isProtocol,
  keyOf,
  kindOf,
  type Bag,
} from './names';
import { changesBetween, snapshotOf, type Snapshot } from './session';

export type BagKind = 'header' | 'cookie' | 'session' | 'locals' | 'query';
type Key = string | symbol;

// Far more than real pages read. A page that lists all headers, cookies and locals has about a hundred.
export const MAX_INPUTS = 256;

export const SESSION = `session:${ALL}`;
const ENDS_SESSION = ['destroy', 'regenerate', 'reload'];
const SESSIONS_OWN: Key[] = [...ENDS_SESSION, 'save', 'touch', 'resetMaxAge', 'req'];

export class Reads {
  /** In the order of their first read, the ignored ones too. It stops growing just past `MAX_INPUTS`. */
  readonly names = new Set<string>();
  /** The name under which the handler has changed the session, or other data of the request's. */
  change: string | undefined;
  isActive = true;
  /** Some reads went unseen: the render was interrupted, or something has replaced the request's prototype. */
  isIncomplete = false;
  /** What is to be done once the handler has ended, in this order. */
  readonly onStop: (() => void)[] = [];
  /** The names of the objects on `req`, which the handler may also reach through a local. */
  protected readonly namesOfData = new Map<unknown, string>();
  /** What the handler has set itself, and so does not get from the request. */
  readonly #written = new Set<string>();
  /** The session, and the data on `req` that the handler has had in its hands, as they were before. */
  readonly #before = new Map<string, Snapshot>();
  readonly #proxies = new Map<unknown, object>();

  constructor(readonly inputs: Inputs) {}

  /** Whether the code that is running is the handler's. */
  get isCounting(): boolean {
    return this.isActive && !this.inputs.observation.isPaused;
  }

  note(name: string): void {
    if (!this.isCounting || this.names.has(name) || this.#written.has(name)) return;
    // `verify` names an ignored input too, if a page differs by it.
    const isWaived = this.inputs.settings.verify === 0 && this.inputs.isIgnored(name);
    if (!isWaived && this.names.size <= MAX_INPUTS) this.add(name);
  }

  protected add(name: string): void {
    // Now, before the handler can change the value.
    this.inputs.valueOf(name);
    this.names.add(name);
  }

  /** Notes the read of a property of `req` or `res`, which has called `accessor`. Gives whether it counts. */
  noteProperty(name: string, accessor?: () => unknown): boolean {
    const isTracers = accessor && isTracersKey(keyOf(name)) && isTracersCode(callerOf(accessor));
    if (!isTracers) this.note(name);
    return !isTracers;
  }

  noteWrite(name: string): void {
    if (this.isCounting) this.#written.add(name);
  }

  noteChange(name: string): void {
    if (this.isCounting) this.change ??= name;
  }

  /** What the handler gets in the place of a bag. */
  view(kind: BagKind, bag: unknown): unknown {
    if (!this.isCounting || !isObject(bag)) return bag;
    let proxy = this.#proxies.get(bag);
    if (!proxy) {
      proxy = watchBag(this, kind, bag);
      // The handler may put a proxy back, as in `req.headers = req.headers`.
      this.#proxies.set(bag, proxy).set(proxy, proxy);
    }
    return proxy;
  }

  /** A property or a local may be another way to the session, the cookies, the headers or data on `req`. */
  handOver(value: unknown): unknown {
    if (!isObject(value)) return value;
    this.touch(this.namesOfData.get(value));
    const kind = this.inputs.observation.pause(() => this.inputs.bagKindOf(value));
    return kind ? this.view(kind, value) : value;
  }

  stop(hasEnded: boolean): void {
    this.#findChange();
    this.isActive = false;
    this.isIncomplete = !hasEnded;
    for (const step of this.onStop) step();
  }

  /** The inputs that count. */
  counted(): string[] {
    return [...this.names].filter((name) => !this.inputs.isIgnored(name));
  }

  /** The inputs that choose the page. A listing of headers, cookies or parameters covers each of them. */
  selecting(): string[] {
    const isCovered = (name: string, kind = kindOf(name)): boolean =>
      CHOSEN_BY_VISITORS.has(kind) && keyOf(name) !== ALL && this.names.has(`${kind}:${ALL}`);
    return this.counted().filter((name) => !isCovered(name));
  }

  /** The handler could change this data from now on. The session is never waived. */
  protected touch(name: string | undefined): void {
    if (name === undefined || this.#before.has(name)) return;
    if (name === SESSION || (this.isCounting && !this.inputs.isIgnored(name)))
      this.#before.set(name, this.#snapshotOf(name));
  }

  /** What happens to the request's data from now until the returned function is called is a hole's doing. */
  protected excuseChanges(): () => void {
    this.#findChange();
    return () => {
      if (this.isActive)
        for (const name of this.#before.keys()) this.#before.set(name, this.#snapshotOf(name));
    };
  }

  #snapshotOf(name: string): Snapshot {
    const { inputs } = this;
    if (name === SESSION) return inputs.observation.pause(() => snapshotOf(inputs.req.session));
    return new Map([[name, inputs.currentValueOf(name)]]);
  }

  #findChange(): void {
    if (!this.isActive) return;
    for (const [name, before] of this.#before)
      this.change ??= changesBetween(before, this.#snapshotOf(name))[0];
  }
}

/** A session's own methods work on the real object, since to save it is not to read it. */
function sessionMethod(reads: Reads, session: Bag, key: string, proxy: object): unknown {
  const method = session[key];
  if (typeof method !== 'function') return method;
  return (...args: unknown[]) => {
    if (ENDS_SESSION.includes(key)) reads.noteChange(`session:${key}`);
    const { observation } = reads.inputs;
    // The callback is the handler's, even if it is called at once.
    const resumed = args.map((arg) =>
      typeof arg === 'function' ? observation.resuming(arg as () => unknown) : arg,
    );
    const result = observation.pause(() => Reflect.apply(method, session, resumed) as unknown);
    return result === session ? proxy : result;
  };
}

function watchBag(reads: Reads, kind: BagKind, bag: Bag): object {
  const nameOf = (key: Key): string => `${kind}:${String(key)}`;
  const counts = (key: Key): boolean => {
    if (!reads.isCounting) return false;
    if (typeof key === 'symbol') return kind !== 'header' && kind !== 'query' && isAppSymbol(key);
    // `JSON.stringify` asks for `toJSON`, and then lists the keys, which covers it.
    const isProbe = (isProtocol(key) || key === 'toJSON') && !Object.hasOwn(bag, key);
    return !isProbe && reads.inputs.isInput(kind, key, bag);
  };
  const note = (key: Key): void => {
    if (counts(key)) reads.note(nameOf(key));
  };
  const beforeWrite = (key: Key): void => {
    if (!counts(key)) return;
    // A write that changes nothing for this visitor, as a logout does for an anonymous visitor, would for another.
    if (kind === 'session') note(key);
    reads.inputs.valueOf(nameOf(ALL));
    reads.noteWrite(nameOf(key));
  };
  const proxy: object = new Proxy(bag, {
    get: (_, key) => {
      if (kind === 'session' && SESSIONS_OWN.includes(key) && counts(key))
        return sessionMethod(reads, bag, key as string, proxy);
      note(key);
      const value = bag[key];
      if (isMethod(bag, key, value)) {
        reads.note(nameOf(key));
        // It may use private fields, which a proxy does not have.
        return value.bind(bag);
      }
      if (kind !== 'locals' || !isObject(value) || !counts(key)) return value;
      const property = originalDescriptor(bag, key);
      // A proxy has to give a frozen property as it is.
      return property?.configurable === false && property.writable === false ? value : reads.handOver(value);
    },
    has: (_, key) => (note(key), key in bag),
    getOwnPropertyDescriptor: (_, key) => {
      const property = Reflect.getOwnPropertyDescriptor(bag, key);
      // A listing asks about hidden properties too, such as a session's id, only to pass over them.
      if (property?.enumerable !== false) note(key);
      return property;
    },
    ownKeys: () => (reads.note(nameOf(ALL)), Reflect.ownKeys(bag)),
    set: (_, key, value) => {
      // The comparison at the end would miss a change that is made while a hole runs.
      if (kind === 'session' && counts(key) && value !== bag[key] && typeof value !== 'object')
        reads.noteChange(nameOf(key));
      beforeWrite(key);
      return Reflect.set(bag, key, value);
    },
    defineProperty: (_, key, property) => (beforeWrite(key), Reflect.defineProperty(bag, key, property)),
    deleteProperty: (_, key) => (beforeWrite(key), Reflect.deleteProperty(bag, key)),
  });
  return proxy;
}
