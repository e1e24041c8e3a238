// Proxies that note which keys a handler reads of the headers, the cookies, the session and the locals.
import { originalDescriptor } from '../model/properties';
import { isNothing } from './describe';
import { ALL, UNCOUNTED_REQUEST_HEADERS } from './names';
import type { Reads } from './reads';

export type BagKind = 'header' | 'cookie' | 'session' | 'locals';
type Bag = Record<string | symbol, unknown>;

const ENDS_SESSION = ['destroy', 'regenerate', 'reload'];
const KEEPS_SESSION = ['save', 'touch', 'resetMaxAge'];

/** A session's own methods work on the real object, since to save it is not to read it. */
function sessionMethod(reads: Reads, session: Bag, key: string, proxy: object): unknown {
  const method = session[key];
  if (typeof method !== 'function' || !(ENDS_SESSION.includes(key) || KEEPS_SESSION.includes(key)))
    return method;
  return (...args: unknown[]) => {
    if (reads.isCounting && ENDS_SESSION.includes(key)) reads.sessionChange ??= `session:${key}`;
    const { observation } = reads.inputs;
    // The callback is the handler's, even if it is called at once.
    const resumed = args.map((arg) =>
      typeof arg === 'function' ? observation.resuming(arg as () => unknown) : arg,
    );
    const result = observation.pause(() => Reflect.apply(method, session, resumed) as unknown);
    return result === session ? proxy : result;
  };
}

/** `view` gives the proxy for a value that is itself one of the watched objects. */
export function watchBag(
  reads: Reads,
  kind: BagKind,
  raw: object,
  view: (value: unknown) => unknown,
): object {
  const bag = raw as Bag;
  const counts = (key: string | symbol): key is string => {
    if (typeof key !== 'string' || !reads.isCounting) return false;
    if (kind === 'header' ? UNCOUNTED_REQUEST_HEADERS.has(key) : kind === 'locals' && key === 'hole')
      return false;
    return Object.hasOwn(bag, key) || !(key in Object.prototype || key === 'toJSON' || key === 'then');
  };
  const note = (key: string | symbol): void => {
    if (counts(key)) reads.note(`${kind}:${key}`);
  };
  const beforeWrite = (key: string | symbol): void => {
    if (!counts(key)) return;
    // A write that changes nothing for this visitor, as a logout does for an anonymous visitor, would for another.
    if (kind === 'session') note(key);
    reads.inputs.valueOf(`${kind}:${ALL}`);
    reads.noteWrite(`${kind}:${key}`);
  };
  const proxy: object = new Proxy(bag, {
    get: (_, key) => {
      if (!counts(key)) return bag[key];
      const property = originalDescriptor(bag, key);
      if (kind === 'session' && (key === 'req' || typeof bag[key] === 'function')) {
        return sessionMethod(reads, bag, key, proxy);
      }
      // A proxy has to give a frozen property as it is.
      const isFrozen = property?.configurable === false && property.writable === false;
      if (kind !== 'locals' || isFrozen) return (note(key), bag[key]);
      return view(reads.observe(`${kind}:${key}`, () => bag[key], property?.get !== undefined));
    },
    has: (_, key) => (note(key), key in bag),
    getOwnPropertyDescriptor: (_, key) => {
      const property = Reflect.getOwnPropertyDescriptor(bag, key);
      // A listing asks about hidden properties too, such as a session's id, only to pass over them.
      if (property?.enumerable !== false) note(key);
      return property;
    },
    ownKeys: () => (reads.note(`${kind}:${ALL}`), Reflect.ownKeys(bag)),
    set: (_, key, value) => {
      // The comparison at the end would miss a change that is made while a hole runs.
      const isChange =
        kind === 'session' &&
        counts(key) &&
        value !== bag[key] &&
        typeof value !== 'object' &&
        !(isNothing(value) && isNothing(bag[key]));
      if (isChange) reads.sessionChange ??= `session:${key}`;
      beforeWrite(key);
      return Reflect.set(bag, key, value);
    },
    defineProperty: (_, key, property) => (beforeWrite(key), Reflect.defineProperty(bag, key, property)),
    deleteProperty: (_, key) => (beforeWrite(key), Reflect.deleteProperty(bag, key)),
  });
  return proxy;
}
