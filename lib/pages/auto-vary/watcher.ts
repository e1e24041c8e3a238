// Watches a request and its response from the look-up until the handler has ended, and notes what it reads.
import { remembered } from '../../common/state';
import { fieldText, type Fields, type FieldValue } from '../../http/fields';
import { isHttp2, sessionOf } from '../../internals/http2';
import { shortLived } from '../../internals/v8';
import { interceptProperty, originalDescriptor } from '../model/properties';
import { localsOf } from '../model/request';
import type { Capture } from '../render/capture';
import type { Feature } from '../render/feature';
import { watchContexts } from './contexts';
import { isPlainData } from './describe';
import type { Inputs } from './inputs';
import { isRequestLogger, isTracersKey } from './libraries';
import { addedTo, ADDRESS, ALL, isObject, REWRITTEN_URL } from './names';
import { BAGS, isCompared, presenceOf } from './presence';
import { watchPrototype } from './prototype-watch';
import { Reads, SESSION, type BagKind } from './reads';

type HeaderMethod = (name: unknown, value?: FieldValue) => unknown;

/** `verify` needs only this, and `autoVary` builds on it. */
export class Watcher extends Reads implements Feature {
  /** What middleware had put on the request and the response at the look-up. */
  protected readonly properties: readonly string[];
  /** The handler has taken this request's data out of a logger, which is otherwise no input. */
  protected hasOpenedLogger = false;

  constructor({ before, request }: Capture, inputs: Inputs) {
    super(inputs);
    const { req, res, settings, observation } = inputs;
    const [ofRequest, ofResponse] = [addedTo(req, 'req'), addedTo(res, 'res')];
    this.properties = [...presenceOf(inputs, ofRequest, ofResponse).keys()].filter((name) =>
      isCompared(inputs, name),
    );
    if (inputs.isRewritten) this.note(REWRITTEN_URL);
    if ('session' in req) this.touch(SESSION);
    watchAddress(this);
    for (const key of [...ofRequest, 'rawHeaders', ...('client' in req ? ['client'] : [])]) {
      const kind = BAGS.get(key);
      const isBag = kind && isObject(observation.pause(() => req[key]));
      if (!isBag || !this.#watchBag(req, key, kind)) this.#watchProperty(req, 'req', key);
    }
    for (const key of ofResponse) this.#watchProperty(res, 'res', key);
    interceptProperty(req, 'headers', { get: (read) => this.view('header', observation.pause(read)) });
    if (settings.filterUrl && Object.hasOwn(req, 'query') && !this.#watchBag(req, 'query', 'query'))
      this.note(`query:${ALL}`);
    if (observation.pause(() => localsOf(res))) this.#watchBag(res, 'locals', 'locals');
    watchResponseHeaders(this, before);
    watchPrototype(this);
    const { holes } = request.requestState;
    if (holes) holes.onRun = shortLived(() => this.excuseChanges());
  }

  around(handler: () => unknown): unknown {
    return this.isActive ? watchContexts(this, handler) : handler();
  }

  /** Returns whether the property can be watched. */
  #watchBag(target: object, key: string | symbol, kind: BagKind): boolean {
    return interceptProperty(target, key, {
      get: (read) => this.view(kind, read()),
      set: () => {
        if (kind === 'session') this.noteChange('req:session');
      },
    });
  }

  #watchProperty(target: object, kind: 'req' | 'res', key: string | symbol): void {
    const name = `${kind}:${String(key)}`;
    const property = originalDescriptor(target, key);
    const isData = kind === 'req' && isPlainData(property?.value) && !isTracersKey(String(key));
    if (isData && isObject(property?.value)) this.namesOfData.set(property.value, name);
    if (key === 'log') this.inputs.observation.pause(() => this.#watchLogger(property?.value));
    const isReplaced = interceptProperty(target, key, {
      get: (read, accessor) => {
        if (!this.isCounting || !this.noteProperty(name, accessor)) return read();
        const value = read();
        if (isData && property?.get && isObject(value)) this.touch(name);
        return this.handOver(value);
      },
      set: () => {
        if (isData) this.touch(name);
        this.noteWrite(name);
      },
    });
    // Its reads cannot be seen, so it counts as read.
    if (!isReplaced) this.note(name);
  }

  /** To log is no input, but a logger's bindings hold the request's id and headers. */
  #watchLogger(logger: unknown): void {
    if (!isRequestLogger(logger, this.inputs.req, this.inputs.res)) return;
    const { bindings } = logger;
    const get = (): unknown => {
      this.hasOpenedLogger ||= this.isCounting;
      return bindings;
    };
    Object.defineProperty(logger, 'bindings', { get, configurable: true });
  }
}

/** The requests on each connection that are being watched. There are several if a client pipelines or multiplexes. */
const readersOf = remembered((connection) => {
  const readers = new Set<Reads>();
  // An HTTP/2 session's socket is Node's own proxy, as a stream's is, so to take it counts as reading the address.
  interceptProperty(connection, 'remoteAddress' in connection ? 'remoteAddress' : 'socket', {
    get: (read) => (readers.forEach((reads) => reads.note(ADDRESS)), read()),
  });
  return readers;
});

/** On HTTP/2, `socket` is Node's own proxy, which ignores a getter that is put on it. `connection` reads it too. */
function watchStreamSocket(reads: Reads): void {
  let view: object | undefined;
  const get = (read: () => unknown): unknown => {
    const socket = read();
    if (!reads.isCounting || !isObject(socket)) return socket;
    return (view ??= new Proxy(socket, {
      get: (_, key): unknown => {
        if (key === 'remoteAddress') reads.note(ADDRESS);
        return Reflect.get(socket, key);
      },
    }));
  };
  for (const message of [reads.inputs.req, reads.inputs.res]) interceptProperty(message, 'socket', { get });
}

/** Sees the handler read the client's address from the connection. */
function watchAddress(reads: Reads): void {
  const { req } = reads.inputs;
  if (isHttp2(req)) watchStreamSocket(reads);
  const connection = isHttp2(req) ? sessionOf(req) : req.socket;
  const readers = connection && readersOf(connection).add(reads);
  reads.onStop.push(() => readers?.delete(reads));
}

/** Notes which of the response's headers at the look-up, `before`, the handler depends on. */
function watchResponseHeaders(reads: Reads, before: Fields): void {
  const { inputs } = reads;
  const methods = inputs.res as unknown as Record<string, HeaderMethod>;
  const getHeader = inputs.res.getHeader.bind(inputs.res);
  inputs.responseHeaders = before;
  // A page keeps only the changes to its headers. A write that changes nothing for this visitor would for another.
  const noteWrite = (spelling: unknown, value?: FieldValue): void => {
    if (typeof spelling !== 'string') return;
    const name = spelling.toLowerCase();
    if (inputs.isInput('res', name) && fieldText(value) === fieldText(before[name]))
      reads.note(`res:${name}`);
  };
  // One that differs from the look-up is the handler's own.
  const noteRead = (name: unknown): void => noteWrite(name, getHeader(String(name)));
  const noteListing = (): void => {
    reads.note(`res:${ALL}`);
    Object.keys(before).forEach(noteRead);
  };
  const watch = (note: HeaderMethod, ...keys: string[]): void => {
    for (const key of keys) {
      const method = methods[key];
      methods[key] = shortLived((name, value) => {
        if (reads.isCounting) note(name, value);
        return method?.call(inputs.res, name, value);
      });
    }
  };
  watch(noteRead, 'getHeader', 'hasHeader', 'appendHeader');
  watch(noteListing, 'getHeaders', 'getHeaderNames');
  watch(noteWrite, 'setHeader');
  watch((name) => noteWrite(name), 'removeHeader');
}
