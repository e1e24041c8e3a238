// Which parts of a request and a response can be inputs of a page, and which are the cache's or the framework's.
import { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { originalDescriptor } from '../model/properties';

/** The input that stands for the list of an object's keys. */
export const ALL = '*';
/** After an input's name: what its function or getter gives, and not just that there is one. */
export const RESULT = '()';
export const ADDRESS = 'req:ip';

/** An input's name as users see it. */
export const publicName = (name: string): string =>
  name.endsWith(RESULT) ? name.slice(0, -RESULT.length) : name;

const words = (text: string): Set<string> => new Set(text.split(/\s+/));

/** The cache answers these itself, or they are in the key, or they concern the connection only. */
export const UNCOUNTED_REQUEST_HEADERS = words(
  `if-none-match if-modified-since if-match if-unmodified-since if-range range accept-encoding cache-control
   pragma host :authority :path :method :scheme content-length transfer-encoding connection keep-alive te`,
);

/** Express and `send` ask for these in order to send a response. */
export const UNCOUNTED_RESPONSE_HEADERS = words(
  `content-type content-length content-encoding content-range content-disposition content-language etag
   last-modified vary cache-control expires date transfer-encoding trailer connection accept-ranges set-cookie
   set-cookie2 location link`,
);

/** Getters of Express that read the address only to decide on trust. What they give is in the key. */
export const IN_THE_KEY = words('protocol secure host hostname subdomains');

const sample = new IncomingMessage(null as unknown as Socket);
const OF_STREAMS = '_events _eventsCount _maxListeners domain then toJSON inspect __onFinished';

export const OWN_TO_REQUESTS = new Set([
  ...Object.keys(sample),
  ...words(
    `${OF_STREAMS} parser res next baseUrl originalUrl params route query _parsedUrl _parsedOriginalUrl`,
  ),
]);

export const OWN_TO_RESPONSES = new Set([
  ...Object.keys(new ServerResponse(sample)),
  ...words(
    `${OF_STREAMS} locals flush socket parser statusCode statusMessage _maxRequestsPerSocket _renderCallback`,
  ),
]);

/** Whether an inherited member is one that the app or its framework has defined, and that holds no part of the key. */
export const isAppMember = (name: string, nodes: object): boolean =>
  name !== 'app' && !(name in nodes) && !IN_THE_KEY.has(name);

/** Whether a member is inherited from `app.request` or `app.response`, where an app puts its own defaults. */
export function isSetByApp(heir: object, name: string): boolean {
  const holder = Object.getPrototypeOf(heir) as object | null;
  if (!holder) return false;
  return (Object.hasOwn(holder, name) && Object.hasOwn(holder, 'app')) || isSetByApp(holder, name);
}

/** The properties that middleware has put on a request or a response, but for the methods that it has wrapped. */
export function addedProperties(target: object, own: ReadonlySet<string>): string[] {
  const prototype = Object.getPrototypeOf(target) as object;
  const nodes = own === OWN_TO_REQUESTS ? IncomingMessage.prototype : ServerResponse.prototype;
  const overridesValue = (name: string): boolean =>
    isAppMember(name, nodes) &&
    (typeof originalDescriptor(target, name)?.value !== 'function' || isSetByApp(target, name));
  return Object.getOwnPropertyNames(target).filter(
    (name) => !own.has(name) && (!(name in prototype) || overridesValue(name)),
  );
}
