// Sees the reads that go past a request's own properties, by a proxy in the place of its prototype: those of
// Express's getters, and those of a property that the request does not have, such as an anonymous visitor's `req.user`.
import { IncomingMessage } from 'node:http';
import { remembered, setOf } from '../../common/state';
import { fieldText, type Fields } from '../../http/fields';
import { inheritedDescriptor, interceptProperty } from '../model/properties';
import { ADDRESS, isAppMember, isAppSymbol, OWN_TO_REQUESTS, PROBED } from './names';
import type { Reads } from './reads';

/** Getters of Express that read the address only to decide on trust. What they give is in the key. */
const IN_THE_KEY = setOf('protocol secure host hostname subdomains');

function noteAbsent(reads: Reads, key: string | symbol, accessor?: () => unknown): void {
  if (typeof key === 'string' ? !OWN_TO_REQUESTS.has(key) && !PROBED.has(key) : isAppSymbol(key))
    reads.noteProperty(`req:${String(key)}`, accessor);
}

/** Whether a member is inherited from `app.request`, where an app puts its own defaults. */
function isSetByApp(heir: object, name: string): boolean {
  const holder = Object.getPrototypeOf(heir) as object | null;
  if (!holder) return false;
  return (Object.hasOwn(holder, name) && Object.hasOwn(holder, 'app')) || isSetByApp(holder, name);
}

/** As in `app.request.account = null`, which middleware overrides on some requests. */
function isDefault(heir: object, key: string, value: unknown): boolean {
  if (!isAppMember(key, IncomingMessage.prototype)) return false;
  // Express's own methods and getters only read other inputs.
  return isSetByApp(heir, key) || (typeof value !== 'function' && !inheritedDescriptor(heir, key)?.get);
}

/** These are made from the raw headers. If middleware has changed one since, its own name does not cover it. */
function distinctHeaders(reads: Reads, distinct: Fields): unknown {
  const { req, observation } = reads.inputs;
  const headers = observation.pause(() => req.headers);
  const isChanged = (name: string): boolean =>
    name !== 'cookie' && !name.startsWith('if-') && fieldText(distinct[name]) !== fieldText(headers[name]);
  if (Object.keys(distinct).some(isChanged)) reads.note('req:rawHeaders');
  return reads.view('header', distinct);
}

class Traps implements ProxyHandler<object> {
  constructor(
    readonly real: object,
    /** Let go of at the end, because V8 holds on to a prototype for long, and would hold the request with it. */
    public reads: Reads | undefined,
  ) {}

  get(target: object, key: string | symbol, receiver: object): unknown {
    const { real, reads } = this;
    if (!reads?.isCounting) return Reflect.get(real, key, receiver);
    if (!(key in real)) noteAbsent(reads, key, TRAP);
    if (typeof key === 'symbol') return Reflect.get(real, key, receiver);
    const isAddress = key === 'ip' || key === 'ips';
    if (isAddress || IN_THE_KEY.has(key) || key === 'headersDistinct') {
      if (isAddress) reads.note(ADDRESS);
      const value = reads.inputs.observation.pause(() => Reflect.get(real, key, receiver) as unknown);
      return key === 'headersDistinct' && value ? distinctHeaders(reads, value as Fields) : value;
    }
    if (key === 'hasOwnProperty')
      return (name: string) => (noteAbsent(reads, name), Object.hasOwn(receiver, name));
    const value: unknown = Reflect.get(real, key, receiver);
    if (key === 'query' && reads.inputs.settings.filterUrl) return reads.view('query', value);
    if (key in real && isDefault(target, key, value)) noteAbsent(reads, key);
    return value;
  }

  has(_: object, key: string | symbol): boolean {
    if (key in this.real) return true;
    if (this.reads) noteAbsent(this.reads, key);
    return false;
  }
}

const TRAP = Reflect.get(Traps.prototype, 'get') as () => unknown;

/** By prototype, an empty object that inherits from it, so that `instanceof` finds it behind a proxy. */
const heirOf = remembered((prototype) => Object.create(prototype) as object);

export function watchPrototype(reads: Reads): void {
  const { req, observation } = reads.inputs;
  let traps!: Traps;
  let proxy: object | undefined;
  const install = (): void => {
    const real = Object.getPrototypeOf(req) as object;
    if (!reads.isActive || real === proxy) return;
    traps = new Traps(real, reads);
    Object.setPrototypeOf(req, (proxy = new Proxy(heirOf(real), traps)));
  };
  // Express gives a request another prototype in each app that it enters, and sets `params` before any handler runs.
  // Connect has no `params` until an Express app that is mounted in it sets them.
  if (!Object.hasOwn(req, 'params'))
    Object.defineProperty(req, 'params', { writable: true, configurable: true });
  observation.pause(() => interceptProperty(req, 'params', { get: (read) => read(), set: install }));
  install();
  reads.onStop.push(() => {
    if (Object.getPrototypeOf(req) === proxy) Object.setPrototypeOf(req, traps.real);
    else reads.isIncomplete = true;
    traps.reads = undefined;
  });
}
