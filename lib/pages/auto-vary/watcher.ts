// Watches a request and its response from the look-up until the handler has ended, and notes what it reads.
import type { Fields } from '../../http/fields';
import { shortLived } from '../../internals/short-lived';
import { interceptProperty, originalDescriptor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Capture } from '../render/capture';
import type { Feature } from '../render/feature';
import { watchAddress } from './address';
import { watchBag, type BagKind } from './bags';
import { ContextWatch } from './contexts';
import { isObject, isPlainData } from './describe';
import type { Inputs } from './inputs';
import { isRequestLogger, isTracersKey } from './libraries';
import { REWRITTEN_URL } from './names';
import { addedTo, BAGS, propertiesOf, type Added } from './presence';
import { watchPrototype } from './prototype-watch';
import { Reads } from './reads';
import { watchResponseHeaders } from './response-headers';
import { changedKey, sessionText } from './session';

/** `verify` needs only this, and `autoVary` builds on it. */
export class Watcher implements Feature {
  readonly inputs: Inputs;
  readonly reads: Reads;
  /** What middleware had put on the request and the response at the look-up. */
  protected readonly properties: readonly string[];
  protected wasInterrupted = false;
  readonly #pause: <T>(work: () => T) => T;
  readonly #proxies = new Map<unknown, object>();
  readonly #unwatchAddress: () => void;
  readonly #unwatchPrototype: () => boolean;
  readonly #contexts: ContextWatch;
  #session: string | undefined;
  /** The names of the objects on `req`, which the handler may also reach through a local. */
  readonly #namesOfData = new Map<unknown, string>();
  /** The data on `req` that the handler has had in its hands, as it was before. */
  readonly #touched = new Map<string, string>();

  constructor({ before, request }: Capture, inputs: Inputs) {
    const reads = (this.reads = new Reads(inputs));
    this.inputs = inputs;
    this.#pause = inputs.observation.pause;
    const added = addedTo(inputs);
    this.properties = propertiesOf(inputs, added);
    if (inputs.isRewritten) reads.note(REWRITTEN_URL);
    if ('session' in inputs.req) this.#session = sessionText(inputs.req.session);
    this.#unwatchAddress = watchAddress(reads);
    const unseen = this.#pause(() => [...this.#watchRequest(added), ...this.#watchResponse(added, before)]);
    // Their reads cannot be seen, so they count as read.
    for (const name of unseen) reads.note(name);
    this.#unwatchPrototype = watchPrototype(reads, (kind, bag) => this.#view(kind, bag));
    this.#contexts = new ContextWatch(reads);
    const { holes } = request.requestState;
    if (holes) holes.onRun = shortLived(() => this.#excuseSession());
  }

  around(handler: () => unknown): unknown {
    return this.#contexts.run(handler);
  }

  stop(hasEnded: boolean): void {
    this.#findChange();
    this.wasInterrupted = !hasEnded;
    this.reads.isIncomplete = !this.#unwatchPrototype() || !hasEnded;
    this.reads.isActive = false;
    this.#contexts.stop();
    this.#unwatchAddress();
  }

  /** What happens to the request's data from now until the returned function is called is a hole's doing. */
  #excuseSession(): () => void {
    this.#findChange();
    return () => {
      if (!this.reads.isActive) return;
      if (this.#session !== undefined) this.#session = this.#currentSession();
      for (const name of this.#touched.keys()) this.#touched.set(name, this.inputs.currentValueOf(name));
    };
  }

  #currentSession(): string {
    return this.#pause(() => sessionText(this.inputs.req.session));
  }

  #findChange(): void {
    const { reads } = this;
    if (!reads.isActive) return;
    const key = this.#session === undefined ? undefined : changedKey(this.#session, this.#currentSession());
    if (key !== undefined) reads.change ??= `session:${key}`;
    for (const [name, before] of this.#touched)
      if (this.inputs.currentValueOf(name) !== before) reads.change ??= name;
  }

  #touch(name: string | undefined): void {
    if (name === undefined || this.#touched.has(name) || !this.reads.isCounting) return;
    if (!this.inputs.isIgnored(name)) this.#touched.set(name, this.inputs.currentValueOf(name));
  }

  #view(kind: BagKind, raw: unknown): unknown {
    if (!this.reads.isCounting || !isObject(raw)) return raw;
    let proxy = this.#proxies.get(raw);
    if (!proxy) {
      proxy = watchBag(this.reads, kind, raw, (value) => this.#handOver(value));
      // The handler may put a proxy back, as in `req.headers = req.headers`.
      this.#proxies.set(raw, proxy).set(proxy, proxy);
    }
    return proxy;
  }

  /** A property or a local may be another way to the session, the cookies, the headers or data on `req`. */
  #handOver(value: unknown): unknown {
    if (!isObject(value)) return value;
    this.#touch(this.#namesOfData.get(value));
    const kind = this.#pause(() => this.inputs.bagKindOf(value));
    return kind ? this.#view(kind, value) : value;
  }

  /** Gives the input's name if the property cannot be watched. */
  #watchProperty(target: object, kind: 'req' | 'res', key: string | symbol): string[] {
    const { reads } = this;
    const name = `${kind}:${String(key)}`;
    const property = originalDescriptor(target, key);
    const isData = kind === 'req' && isPlainData(property?.value) && !isTracersKey(String(key));
    if (isData && isObject(property?.value)) this.#namesOfData.set(property.value, name);
    if (key === 'log') this.#watchLogger(property?.value);
    const isReplaced = interceptProperty(target, key, {
      get: (read, accessor) => {
        if (!reads.isCounting || !reads.noteProperty(name, accessor)) return read();
        const value = read();
        if (isData && property?.get && isObject(value)) this.#touch(name);
        return this.#handOver(value);
      },
      set: () => {
        if (isData) this.#touch(name);
        reads.noteWrite(name);
      },
    });
    return isReplaced ? [] : [name];
  }

  /** To log is no input, but a logger's bindings hold the request's id and headers. */
  #watchLogger(logger: unknown): void {
    const { reads } = this;
    if (!isRequestLogger(logger, this.inputs.req, this.inputs.res)) return;
    const { bindings } = logger;
    const get = (): unknown => {
      reads.hasOpenedLogger ||= reads.isCounting;
      return bindings;
    };
    Object.defineProperty(logger, 'bindings', { get, configurable: true });
  }

  #watchRequest(added: Added): string[] {
    const [{ req, settings }, { reads }] = [this.inputs, this];
    const keys = [...added.req, 'rawHeaders', ...('client' in req ? ['client'] : [])];
    const unseen = keys.flatMap((key) => {
      const kind = BAGS.get(key);
      const set = (): void => {
        if (kind === 'session' && reads.isCounting) reads.change ??= 'req:session';
      };
      const isBag = kind && isObject(req[key]);
      if (isBag && interceptProperty(req, key, { get: (read) => this.#view(kind, read()), set })) return [];
      return this.#watchProperty(req, 'req', key);
    });
    interceptProperty(req, 'headers', { get: (read) => this.#view('header', this.#pause(read)) });
    if (settings.filterUrl && Object.hasOwn(req, 'query')) {
      const isWatched = interceptProperty(req, 'query', { get: (read) => this.#view('query', read()) });
      if (!isWatched) unseen.push('query:*');
    }
    return unseen;
  }

  #watchResponse(added: Added, before: Fields): string[] {
    const { res } = this.inputs;
    const unseen = added.res.flatMap((key) => this.#watchProperty(res, 'res', key));
    if (localsOf(res)) interceptProperty(res, 'locals', { get: (read) => this.#view('locals', read()) });
    watchResponseHeaders(this.reads, before);
    return unseen;
  }
}
