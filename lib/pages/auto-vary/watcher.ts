// Watches a request and its response from the look-up until the handler has ended, and notes what it reads.
import type { ServerResponse } from 'node:http';
import type { Fields } from '../../http/fields';
import { interceptProperty } from '../model/properties';
import { localsOf, type AppRequest } from '../model/request';
import { watchAddress } from './address';
import { watchBag, type BagKind } from './bags';
import { REWRITTEN_URL, type Inputs } from './inputs';
import { RESULT } from './names';
import { PrototypeWatch } from './prototype-watch';
import { Reads } from './reads';
import { watchResponseHeaders } from './response-headers';
import { changedKey, sessionText } from './session';

const BAGS = new Map<string, BagKind>([
  ['cookies', 'cookie'],
  ['signedCookies', 'cookie'],
  ['session', 'session'],
]);

export class Watcher {
  readonly reads: Reads;
  /** What middleware had put on the request and the response at the look-up. */
  readonly properties: readonly string[];
  readonly #req: AppRequest;
  readonly #res: ServerResponse;
  readonly #pause: <T>(work: () => T) => T;
  readonly #proxies = new Map<unknown, object>();
  readonly #unwatchAddress: () => void;
  #session: string | undefined;
  readonly #prototype: PrototypeWatch;

  /** `before` holds the response's headers at the look-up. */
  constructor(inputs: Inputs, before: Fields, evaluatesIgnored: boolean) {
    this.reads = new Reads(inputs, evaluatesIgnored);
    this.#req = inputs.req;
    this.#res = inputs.res;
    this.#pause = inputs.observation.pause;
    this.properties = inputs.properties();
    if (inputs.isRewritten) this.reads.note(REWRITTEN_URL);
    if ('session' in this.#req) this.#session = sessionText(this.#req.session);
    this.#unwatchAddress = watchAddress(this.reads);
    this.#pause(() => {
      this.#watchRequest();
      this.#watchResponse(before);
    });
    this.#prototype = new PrototypeWatch(this.reads, (headers) => this.#view('header', headers));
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
    if (!this.#prototype.stop()) this.reads.isIncomplete = true;
    this.reads.isActive = false;
    this.#unwatchAddress();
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
    for (const key of reads.inputs.requestProperties()) {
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

  #watchResponse(before: Fields): void {
    const [res, { reads }] = [this.#res, this];
    for (const key of reads.inputs.responseProperties()) this.#watchProperty(res, 'res', key);
    if (localsOf(res)) interceptProperty(res, 'locals', { get: (read) => this.#view('locals', read()) });

    watchResponseHeaders(reads, before);
  }
}
