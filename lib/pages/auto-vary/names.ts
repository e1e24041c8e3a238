// Which parts of a request and a response can be inputs of a page, and which are the cache's or the framework's.
import { EventEmitter } from 'node:events';
import { IncomingMessage, ServerResponse } from 'node:http';
import { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import { setOf } from '../../common/collections';
import { inheritedDescriptor, originalDescriptor, unwrapped } from '../model/properties';
import { isObject } from './describe';

/** The input that stands for the list of an object's keys. */
export const ALL = '*';
export const ADDRESS = 'req:ip';
export const REWRITTEN_URL = 'req:url';

export const kindOf = (name: string): string => name.slice(0, name.indexOf(':'));

/** The cache answers these itself, or they are in the key, or they concern the connection only. */
export const UNCOUNTED_REQUEST_HEADERS = setOf(
  `if-none-match if-modified-since if-match if-unmodified-since if-range range accept-encoding cache-control
   pragma host :authority :path :method :scheme content-length transfer-encoding connection keep-alive te`,
);

/** Express and `send` ask for these in order to send a response. */
export const UNCOUNTED_RESPONSE_HEADERS = setOf(
  `content-type content-length content-encoding content-range content-language etag last-modified vary
   cache-control expires date transfer-encoding trailer connection accept-ranges set-cookie set-cookie2`,
);

/** Getters of Express that read the address only to decide on trust. What they give is in the key. */
export const IN_THE_KEY = setOf('protocol secure host hostname subdomains');

const sample = new IncomingMessage(null as unknown as Socket);
const sampleResponse = new ServerResponse(sample);
const OF_STREAMS = '_events _eventsCount _maxListeners __onFinished';

export const OWN_TO_REQUESTS = new Set([
  ...Object.keys(sample).filter((key) => key !== 'domain'),
  ...setOf(
    `${OF_STREAMS} parser res next baseUrl originalUrl params route query _parsedUrl _parsedOriginalUrl`,
  ),
]);

export const OWN_TO_RESPONSES = new Set([
  ...Object.keys(sampleResponse).filter((key) => key !== 'domain'),
  ...setOf(
    `${OF_STREAMS} locals flush socket parser statusCode statusMessage _maxRequestsPerSocket _renderCallback`,
  ),
]);

/** What the language and its libraries look for on any object. Where a request lacks them, they are no inputs. */
export const PROBED = setOf('then toJSON inspect');

/** Whether this is a member that every object inherits. */
export const isProtocol = (key: string | symbol): boolean => key in Object.prototype;

/** Whether this is a method of the bag's class, as when the session is a `Map`. What it reads cannot be seen. */
export const isMethod = (bag: object, key: string | symbol, value: unknown): value is () => unknown =>
  typeof value === 'function' && !Object.hasOwn(bag, key) && !isProtocol(key) && key !== 'toJSON';

/** Whether an inherited member is one that the app or its framework has defined. */
export const isAppMember = (name: string, nodes: object): boolean => name !== 'app' && !(name in nodes);

/** Whether a member is inherited from `app.request` or `app.response`, where an app puts its own defaults. */
export function isSetByApp(heir: object, name: string): boolean {
  const holder = Object.getPrototypeOf(heir) as object | null;
  if (!holder) return false;
  return (Object.hasOwn(holder, name) && Object.hasOwn(holder, 'app')) || isSetByApp(holder, name);
}

/** Whether a copy of this package keeps the value in its process-wide state. */
export function isOurs(value: unknown): boolean {
  return Object.getOwnPropertySymbols(globalThis)
    .filter((key) => key.description?.startsWith('cachepage.state.'))
    .flatMap((key) => [...(Reflect.get(globalThis, key) as Map<string, unknown>).values()])
    .some((held) => held === value || (isObject(held) && Object.values(held).includes(value)));
}

const stream = (): never => new EventEmitter() as never;
const NODES_SYMBOLS = new Set(
  [
    sample,
    sampleResponse,
    new Http2ServerRequest(stream(), {}, {}, []),
    new Http2ServerResponse(stream()),
  ].flatMap(Object.getOwnPropertySymbols),
);
// The language's and Node's protocols, what Node's server adds later, and what Express's router keeps.
const NODES_OTHERS =
  /^(Symbol\.|nodejs\.|router\.tracing\.|cachepage|kUniqueHeaders$|ConnectionState$|ServerResponseStatistics$)/;
const MAX_SYMBOLS = 1000;
const verdicts = new Map<symbol, boolean>();

export function isAppSymbol(key: symbol): boolean {
  let verdict = verdicts.get(key);
  if (verdict !== undefined) return verdict;
  verdict = !NODES_SYMBOLS.has(key) && !NODES_OTHERS.test(key.description ?? '') && !isOurs(key);
  if (verdicts.size >= MAX_SYMBOLS) verdicts.clear();
  verdicts.set(key, verdict);
  return verdict;
}

/** The properties that middleware has put on a request or a response, but for Node's methods that it has wrapped. */
export function addedProperties(target: object, own: ReadonlySet<string>): (string | symbol)[] {
  const prototype = Object.getPrototypeOf(target) as object;
  const nodes = own === OWN_TO_REQUESTS ? IncomingMessage.prototype : ServerResponse.prototype;
  const isAdded = (key: string): boolean => {
    if (!(key in prototype)) return true;
    if (
      !isAppMember(key, nodes) ||
      (target instanceof Http2ServerResponse && key in Http2ServerResponse.prototype)
    )
      return false;
    const method = unwrapped(originalDescriptor(target, key)?.value);
    return typeof method !== 'function' || method !== inheritedDescriptor(target, key)?.value;
  };
  return Reflect.ownKeys(target).filter((key) =>
    typeof key === 'symbol' ? isAppSymbol(key) : !own.has(key) && isAdded(key),
  );
}
