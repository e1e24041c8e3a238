// Which parts of a request and a response can be inputs of a page, and which are the cache's or the framework's.
import { EventEmitter } from 'node:events';
import { IncomingMessage, ServerResponse } from 'node:http';
import { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import { memoize, setOf } from '../../common/state';
import { inheritedDescriptor, originalDescriptor } from '../model/properties';

/** An object whose keys are inputs. */
export type Bag = Record<PropertyKey, unknown>;

export const isObject = (value: unknown): value is Bag => typeof value === 'object' && value !== null;

/** The input that stands for the list of an object's keys. */
export const ALL = '*';
export const ADDRESS = 'req:ip';
export const REWRITTEN_URL = 'req:url';

export const kindOf = (name: string): string => name.slice(0, name.indexOf(':'));
export const keyOf = (name: string): string => name.slice(name.indexOf(':') + 1);

/** Visitors choose the keys of these kinds. A listing is therefore one input, which covers every key and value. */
export const CHOSEN_BY_VISITORS = setOf('header cookie query');

/** The headers of the request and of the response that are no inputs, by their kind. */
export const UNCOUNTED_HEADERS: Record<string, ReadonlySet<string> | undefined> = {
  // The cache answers these itself, or they are in the key, or they concern the connection only.
  header: setOf(
    `if-none-match if-modified-since if-match if-unmodified-since if-range range accept-encoding cache-control
     pragma host :authority :path :method :scheme content-length transfer-encoding connection keep-alive te`,
  ),
  // Express and `send` ask for these in order to send a response.
  res: setOf(
    `content-type content-length content-encoding content-range content-language etag last-modified vary
     cache-control expires date transfer-encoding trailer connection accept-ranges set-cookie set-cookie2`,
  ),
};

const sample = new IncomingMessage(null as unknown as Socket);
const sampleResponse = new ServerResponse(sample);
const OF_STREAMS = '_events _eventsCount _maxListeners __onFinished';

export const OWN_TO_REQUESTS = new Set([
  ...Object.keys(sample).filter((key) => key !== 'domain'),
  ...setOf(
    `${OF_STREAMS} parser res next baseUrl originalUrl params route query _parsedUrl _parsedOriginalUrl`,
  ),
]);

const OWN_TO_RESPONSES = new Set([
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

export const isAppSymbol = memoize(
  (key: symbol) => !NODES_SYMBOLS.has(key) && !NODES_OTHERS.test(key.description ?? '') && !isOurs(key),
);

/** Whether an own property is only the method that its holder inherits anyway. */
export const isInherited = (holder: object, key: string | symbol, own?: { value?: unknown }): boolean =>
  typeof own?.value === 'function' && own.value === inheritedDescriptor(holder, key)?.value;

/** The properties that middleware has put on a request or a response, but for Node's methods that it has wrapped. */
export function addedTo(target: IncomingMessage | ServerResponse, kind: 'req' | 'res'): (string | symbol)[] {
  const prototype = Object.getPrototypeOf(target) as object;
  const own = kind === 'req' ? OWN_TO_REQUESTS : OWN_TO_RESPONSES;
  const nodes = kind === 'req' ? IncomingMessage.prototype : ServerResponse.prototype;
  const isReplaced = (key: string): boolean =>
    isAppMember(key, nodes) &&
    !(target instanceof Http2ServerResponse && key in Http2ServerResponse.prototype) &&
    !isInherited(target, key, originalDescriptor(target, key));
  return Reflect.ownKeys(target).filter((key) =>
    typeof key === 'symbol' ? isAppSymbol(key) : !own.has(key) && (!(key in prototype) || isReplaced(key)),
  );
}
