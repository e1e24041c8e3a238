// Sees the reads that go past a request's own properties, by a proxy in the place of its prototype: those of
// Express's getters, and those of a property that the request does not have, such as an anonymous visitor's `req.user`.
import { IncomingMessage } from 'node:http';
import { fieldText, type Fields } from '../../http/fields';
import { inheritedDescriptor, interceptProperty } from '../model/properties';
import { remembered } from '../model/remembered';
import { ADDRESS, IN_THE_KEY, isAppMember, isAppSymbol, isSetByApp, OWN_TO_REQUESTS, PROBED } from './names';
import type { Reads } from './reads';

interface Watch {
  reads: Reads;
  view(kind: 'header' | 'query', bag: unknown): unknown;
}

function noteAbsent({ reads }: Watch, key: string | symbol, accessor?: () => unknown): void {
  if (typeof key === 'string' ? !OWN_TO_REQUESTS.has(key) && !PROBED.has(key) : isAppSymbol(key))
    reads.noteProperty(`req:${String(key)}`, accessor);
}

/** As in `app.request.account = null`, which middleware overrides on some requests. */
function isDefault(heir: object, key: string, value: unknown): boolean {
  if (!isAppMember(key, IncomingMessage.prototype)) return false;
  // Express's own methods and getters only read other inputs.
  return isSetByApp(heir, key) || (typeof value !== 'function' && !inheritedDescriptor(heir, key)?.get);
}

/** These are made from the raw headers. If middleware has changed one since, its own name does not cover it. */
function distinctHeaders(watch: Watch, distinct: Fields): unknown {
  const { req, observation } = watch.reads.inputs;
  const headers = observation.pause(() => req.headers);
  const isChanged = (name: string): boolean =>
    name !== 'cookie' && !name.startsWith('if-') && fieldText(distinct[name]) !== fieldText(headers[name]);
  if (Object.keys(distinct).some(isChanged)) watch.reads.note('req:rawHeaders');
  return watch.view('header', distinct);
}

class Traps implements ProxyHandler<object> {
  constructor(
    readonly real: object,
    /** Let go of at the end, because V8 holds on to a prototype for long, and would hold the request with it. */
    public watch: Watch | undefined,
  ) {}

  get(target: object, key: string | symbol, receiver: object): unknown {
    const { real, watch } = this;
    if (!watch?.reads.isCounting) return Reflect.get(real, key, receiver);
    if (!(key in real)) noteAbsent(watch, key, TRAP);
    if (typeof key === 'symbol') return Reflect.get(real, key, receiver);
    const isAddress = key === 'ip' || key === 'ips';
    if (isAddress || IN_THE_KEY.has(key) || key === 'headersDistinct') {
      if (isAddress) watch.reads.note(ADDRESS);
      const value = watch.reads.inputs.observation.pause(() => Reflect.get(real, key, receiver) as unknown);
      return key === 'headersDistinct' && value ? distinctHeaders(watch, value as Fields) : value;
    }
    if (key === 'hasOwnProperty')
      return (name: string) => (noteAbsent(watch, name), Object.hasOwn(receiver, name));
    const value: unknown = Reflect.get(real, key, receiver);
    if (key === 'query' && watch.reads.inputs.settings.filterUrl) return watch.view('query', value);
    if (key in real && isDefault(target, key, value)) noteAbsent(watch, key);
    return value;
  }

  has(_: object, key: string | symbol): boolean {
    if (key in this.real) return true;
    if (this.watch) noteAbsent(this.watch, key);
    return false;
  }
}

const TRAP = Reflect.get(Traps.prototype, 'get') as () => unknown;

/** By prototype, an empty object that inherits from it, so that `instanceof` finds it behind a proxy. */
const heirOf = remembered((prototype) => Object.create(prototype) as object);

/** Returns a function that ends the watch, and tells whether the proxy was still in its place. */
export function watchPrototype(reads: Reads, view: Watch['view']): () => boolean {
  const { req, observation } = reads.inputs;
  let traps!: Traps;
  let proxy: object | undefined;
  const install = (): void => {
    const real = Object.getPrototypeOf(req) as object;
    if (!reads.isActive || real === proxy) return;
    traps = new Traps(real, { reads, view });
    Object.setPrototypeOf(req, (proxy = new Proxy(heirOf(real), traps)));
  };
  // Express gives a request another prototype in each app that it enters, and sets `params` before any handler runs.
  // Connect has no `params` until an Express app that is mounted in it sets them.
  if (!Object.hasOwn(req, 'params'))
    Object.defineProperty(req, 'params', { writable: true, configurable: true });
  observation.pause(() => interceptProperty(req, 'params', { get: (read) => read(), set: install }));
  install();
  return () => {
    const isInPlace = Object.getPrototypeOf(req) === proxy;
    if (isInPlace) Object.setPrototypeOf(req, traps.real);
    traps.watch = undefined;
    return isInPlace;
  };
}
