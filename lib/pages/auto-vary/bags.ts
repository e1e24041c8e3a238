// Proxies that note which keys a handler reads of the headers, the cookies, the session, the locals and the query.
import { originalDescriptor } from '../model/properties';
import { ALL, isAppSymbol, isMethod, isProtocol, UNCOUNTED_REQUEST_HEADERS } from './names';
import type { Reads } from './reads';

export type BagKind = 'header' | 'cookie' | 'session' | 'locals' | 'query';
type Bag = Record<string | symbol, unknown>;

const ENDS_SESSION = ['destroy', 'regenerate', 'reload'];
const SESSIONS_OWN: (string | symbol)[] = [...ENDS_SESSION, 'save', 'touch', 'resetMaxAge', 'req'];

/** A session's own methods work on the real object, since to save it is not to read it. */
function sessionMethod(reads: Reads, session: Bag, key: string, proxy: object): unknown {
  const method = session[key];
  if (typeof method !== 'function') return method;
  return (...args: unknown[]) => {
    if (reads.isCounting && ENDS_SESSION.includes(key)) reads.change ??= `session:${key}`;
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
  const counts = (key: string | symbol): boolean => {
    if (!reads.isCounting) return false;
    if (typeof key === 'symbol') return kind !== 'header' && kind !== 'query' && isAppSymbol(key);
    if (kind === 'query' && !reads.inputs.isDropped(key)) return false;
    if (kind === 'header' && UNCOUNTED_REQUEST_HEADERS.has(key)) return false;
    if (kind === 'locals' && reads.inputs.isOwnLocal(bag, key)) return false;
    // `JSON.stringify` asks for `toJSON`, and then lists the keys, which covers it.
    return Object.hasOwn(bag, key) || !(isProtocol(key) || key === 'toJSON');
  };
  const note = (key: string | symbol): void => {
    if (counts(key)) reads.note(`${kind}:${String(key)}`);
  };
  const beforeWrite = (key: string | symbol): void => {
    if (!counts(key)) return;
    // A write that changes nothing for this visitor, as a logout does for an anonymous visitor, would for another.
    if (kind === 'session') note(key);
    reads.inputs.valueOf(`${kind}:${ALL}`);
    reads.noteWrite(`${kind}:${String(key)}`);
  };
  const proxy: object = new Proxy(bag, {
    get: (_, key) => {
      if (kind === 'session' && SESSIONS_OWN.includes(key) && counts(key))
        return sessionMethod(reads, bag, key as string, proxy);
      note(key);
      const value = bag[key];
      if (isMethod(bag, key, value)) {
        reads.note(`${kind}:${String(key)}`);
        // It may use private fields, which a proxy does not have.
        return value.bind(bag);
      }
      if (kind !== 'locals' || !counts(key)) return value;
      const property = originalDescriptor(bag, key);
      // A proxy has to give a frozen property as it is.
      const isFrozen = property?.configurable === false && property.writable === false;
      return isFrozen ? value : view(value);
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
      const isChange = kind === 'session' && counts(key) && value !== bag[key] && typeof value !== 'object';
      if (isChange) reads.change ??= `session:${String(key)}`;
      beforeWrite(key);
      return Reflect.set(bag, key, value);
    },
    defineProperty: (_, key, property) => (beforeWrite(key), Reflect.defineProperty(bag, key, property)),
    deleteProperty: (_, key) => (beforeWrite(key), Reflect.deleteProperty(bag, key)),
  });
  return proxy;
}
