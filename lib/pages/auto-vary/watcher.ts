// Watches a request and its response from the look-up until the handler has ended, and notes what it reads.
import type { ServerResponse } from 'node:http';
import { fieldText, type Fields } from '../../http/fields';
import { interceptProperty } from '../model/properties';
import { localsOf, type AppRequest } from '../model/request';
import { watchBag, type BagKind } from './bags';
import { REWRITTEN_URL, type Inputs } from './inputs';
import { addedProperties, ADDRESS, IN_THE_KEY, OWN_TO_REQUESTS, RESULT } from './names';
import { Reads } from './reads';
import { watchResponseHeaders } from './response-headers';
import { changedKey, sessionText } from './session';

const BAGS = new Map<string, BagKind>([
  ['cookies', 'cookie'],
  ['signedCookies', 'cookie'],
  ['session', 'session'],
]);

/** The requests on each socket that are being watched. There are several if a client pipelines. */
const onSocket = new WeakMap<object, Set<Reads>>();

function readersOf(socket: object): Set<Reads> {
  const known = onSocket.get(socket);
  if (known) return known;
  const readers = new Set<Reads>();
  onSocket.set(socket, readers);
  interceptProperty(socket, 'remoteAddress', {
    get: (read) => (readers.forEach((reads) => reads.note(ADDRESS)), read()),
  });
  return readers;
}

export class Watcher {
  readonly reads: Reads;
  /** What middleware had put on the request and the response at the look-up. */
  readonly properties: readonly string[];
  readonly #req: AppRequest;
  readonly #res: ServerResponse;
  readonly #pause: <T>(work: () => T) => T;
  readonly #proxies = new Map<unknown, object>();
  readonly #readers: Set<Reads>;
  #session: string | undefined;
  #prototype: { proxy: object; real: object } | undefined;

  /** `before` holds the response's headers at the look-up. */
  constructor(inputs: Inputs, before: Fields, evaluatesIgnored: boolean) {
    this.reads = new Reads(inputs, evaluatesIgnored);
    this.#req = inputs.req;
    this.#res = inputs.res;
    this.#pause = inputs.observation.pause;
    this.properties = inputs.properties();
    if (!inputs.isNothing(REWRITTEN_URL)) this.reads.note(REWRITTEN_URL);
    if ('session' in this.#req) this.#session = sessionText(this.#req.session);
    this.#readers = readersOf(this.#req.socket).add(this.reads);
    this.#pause(() => {
      this.#watchRequest();
      this.#watchResponse(before);
      this.#watchAbsentProperties();
    });
  }

  /** What happens to the session from now until the returned function is called is a hole's doing. */
  excuseSession(): () => void {
    this.#checkSession();
    return () => {
      if (this.#session !== undefined && this.reads.isActive) this.#session = this.#currentSession();
    };
  }

  stop(): void {
    if (!this.reads.isActive) return;
    this.#checkSession();
    const { proxy, real } = this.#prototype ?? {};
    if (Object.getPrototypeOf(this.#req) === proxy) Object.setPrototypeOf(this.#req, real as object);
    else this.reads.isIncomplete = true;
    this.reads.isActive = false;
    this.#readers.delete(this.reads);
  }

  #currentSession(): string {
    return this.#pause(() => sessionText(this.#req.session));
  }

  #checkSession(): void {
    const key =
      this.#session === undefined || !this.reads.isActive
        ? undefined
        : changedKey(this.#session, this.#currentSession());
    if (key !== undefined) this.reads.sessionChange ??= `session:${key}`;
  }

  #view(kind: BagKind, raw: unknown): unknown {
    if (!this.reads.isCounting || typeof raw !== 'object' || raw === null) return raw;
    let proxy = this.#proxies.get(raw);
    if (!proxy) {
      proxy = watchBag(this.reads, kind, raw, (value) => this.#viewIfWatched(value));
      // The handler may put a proxy back, as in `req.headers = req.headers`.
      this.#proxies.set(raw, proxy).set(proxy, proxy);
    }
    return proxy;
  }

  /** A property or a local may be another way to the session, the cookies or the headers. */
  #viewIfWatched(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    const req = this.#req as AppRequest & { cookies?: unknown };
    const kind = this.#pause(() =>
      value === req.session
        ? 'session'
        : value === req.cookies
          ? 'cookie'
          : value === req.headers
            ? 'header'
            : undefined,
    );
    return kind ? this.#view(kind, value) : value;
  }

  #watchProperty(target: object, kind: string, key: string): void {
    const { reads } = this;
    const name = `${kind}:${key}`;
    const replaced = interceptProperty(target, key, {
      get: (read, isGetter) =>
        reads.isCounting ? this.#viewIfWatched(reads.observe(name, read, isGetter)) : read(),
      set: () => reads.noteWrite(name),
    });
    // Its reads cannot be seen, so it counts as read.
    if (!replaced)
      for (const each of [name, name + RESULT]) reads.inputs.observation.resuming(() => reads.note(each))();
  }

  #watchRequest(): void {
    const [req, { reads }] = [this.#req, this];
    for (const key of addedProperties(req, OWN_TO_REQUESTS)) {
      const kind = BAGS.get(key);
      const set = (): void => {
        if (kind === 'session' && reads.isCounting) reads.sessionChange ??= 'req:session';
      };
      const isBag = kind && typeof Reflect.get(req, key) === 'object';
      if (!isBag || !interceptProperty(req, key, { get: (read) => this.#view(kind, read()), set }))
        this.#watchProperty(req, 'req', key);
    }
    interceptProperty(req, 'headers', { get: (read) => this.#view('header', this.#pause(read)) });
    this.#watchProperty(req, 'req', 'rawHeaders');
  }

  /** These are made from the raw headers. If middleware has changed one since, its own name does not cover it. */
  #distinctHeaders(distinct: Fields): unknown {
    const { headers } = this.#pause(() => ({ headers: this.#req.headers }));
    const isChanged = (name: string): boolean =>
      name !== 'cookie' && fieldText(distinct[name]) !== fieldText(headers[name]);
    if (Object.keys(distinct).some((name) => !name.startsWith('if-') && isChanged(name)))
      this.reads.note('req:rawHeaders');
    return this.#view('header', distinct);
  }

  #watchResponse(before: Fields): void {
    const [res, { reads }] = [this.#res, this];
    for (const key of reads.inputs.responseProperties()) this.#watchProperty(res, 'res', key);
    if (localsOf(res)) interceptProperty(res, 'locals', { get: (read) => this.#view('locals', read()) });

    watchResponseHeaders(reads, before);
  }

  /**
   * A read of a property that the request does not have, such as a stranger's `req.user`, goes on to its
   * prototype, so a proxy there sees it. Express gives a request another prototype in each app that it
   * enters, and sets `params` before any handler runs.
   */
  #watchAbsentProperties(): void {
    const req = this.#req;
    const rewrap = (): void => {
      const real = Object.getPrototypeOf(req) as object;
      if (!this.reads.isActive || real === this.#prototype?.proxy) return;
      this.#prototype = { real, proxy: this.#prototypeProxy(real) };
      Object.setPrototypeOf(req, this.#prototype.proxy);
    };
    interceptProperty(req, 'params', { get: (read) => read(), set: rewrap });
    rewrap();
  }

  #prototypeProxy(real: object): object {
    const { reads } = this;
    const noteAbsent = (key: string | symbol): void => {
      if (typeof key === 'string' && !OWN_TO_REQUESTS.has(key)) reads.note(`req:${key}`);
    };
    return new Proxy(Object.create(real) as object, {
      get: (_, key, receiver) => {
        if (typeof key !== 'string' || !reads.isCounting) return Reflect.get(real, key, receiver) as unknown;
        const isAddress = key === 'ip' || key === 'ips';
        if (isAddress || IN_THE_KEY.has(key) || key === 'headersDistinct') {
          if (isAddress) reads.note(ADDRESS);
          const value = this.#pause(() => Reflect.get(real, key, receiver) as unknown);
          return key === 'headersDistinct' && value ? this.#distinctHeaders(value as Fields) : value;
        }
        if (key === 'hasOwnProperty')
          return (name: string) => (noteAbsent(name), Object.hasOwn(receiver as object, name));
        const value: unknown = Reflect.get(real, key, receiver);
        if (value === undefined && !(key in real)) noteAbsent(key);
        return value;
      },
      has: (_, key) => key in real || (noteAbsent(key), false),
    });
  }
}
