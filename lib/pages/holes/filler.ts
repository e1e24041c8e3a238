// Fills the holes in the app's output as it is written. The cache records the output earlier, with its markers.
//
//   undecided ──first chunk──▶ streaming ──end──▶ ended
//       └── no hole can come, or a stored page is sent ──▶ through
import type { ServerResponse } from 'node:http';
import compressible from 'compressible';
import { andThen, type MaybePromise } from '../../common/async';
import { cookieLines } from '../../http/cookies';
import { acceptsGzip, canDecode, streamDecoder } from '../../http/encoding';
import { fieldText, hasBody } from '../../http/fields';
import { isSentFile } from '../../http/response-headers';
import { hasFinalHead } from '../../internals/final-head';
import { FILL_FAILED, HeldOutput, override } from '../../internals/held-output';
import { absorbHead, chunkIn, patch, rawHeaderNames, type MethodName } from '../../internals/hooks';
import { endWith, isHttp2 } from '../../internals/http2';
import { checkStatusLine, hasBadChunk } from '../../internals/interceptor';
import { shortLived } from '../../internals/v8';
import { createReporter } from '../../observe/events';
import type { Observation } from '../model/observation';
import type { HoleCall } from '../model/page';
import { coreIfAny } from '../model/settings';
import { escapeAll, escapeForHeader, isHtmlType } from './escape';
import type { HoleFunctions } from './hole-functions';
import { isHole, joinParts, type Markers } from './markers';
import { Quoter } from './quotes';
import { compressParts, GzipWriter, splice, toTemplate } from './template';
import { writeCallbacks } from './write-callbacks';

function callsInHead(res: ServerResponse, markers: Markers): HoleCall[] {
  return markers.split([res.statusMessage, ...Object.values(res.getHeaders())].join()).filter(isHole);
}

function fillHead(res: ServerResponse, markers: Markers, textOf: (call: HoleCall) => string): void {
  const filled = (line: string): string => joinParts(markers.split(line), textOf);
  for (const name of rawHeaderNames(res)) {
    const value = res.getHeader(name) ?? '';
    if (markers.isIn(String(value)))
      res.setHeader(name, Array.isArray(value) ? value.map(filled) : filled(String(value)));
  }
  if (markers.isIn(res.statusMessage ?? '')) res.statusMessage = filled(res.statusMessage);
}

/**
 * Makes the head look sent until the returned function is called, so that a second answer fails as it would without
 * the cache. Holes can still change the headers, but a change to the status line is undone.
 */
function holdHead(res: ServerResponse, observation: Observation): () => void {
  const { statusCode, statusMessage } = res;
  const properties: Record<string, unknown> = { headersSent: true, statusCode, statusMessage };
  for (const name of ['setHeader', 'appendHeader', 'removeHeader']) {
    const setter = (res as unknown as Record<string, (...args: unknown[]) => unknown>)[name];
    properties[name] = shortLived((...args: unknown[]) => {
      if (observation.isPaused) return setter?.apply(res, args);
      const error = new Error('Cannot set headers after they are sent to the client');
      throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' });
    });
  }
  return override(res, properties);
}

export class Filler extends HeldOutput {
  readonly #holes: HoleFunctions;
  readonly #beforeOutput: () => void;
  readonly #takeCallback = writeCallbacks(this.res);
  #state: 'undecided' | 'streaming' | 'ended' | 'through';
  /** Set while the head is held. */
  #undoHold: (() => void) | undefined;
  #isFile = false;
  #decode: ReturnType<typeof streamDecoder> | undefined;
  #quoter: Quoter | undefined;
  #gzip: GzipWriter | undefined;
  /** The end of the last chunk, if it may be the start of a marker. */
  #unfinished = '';

  /** `beforeOutput` is called before the first chunk and the last, when outer middleware may save the session. */
  constructor(holes: HoleFunctions, beforeOutput: () => void) {
    const { res, observation } = holes;
    super(res, observation.pause);
    this.#holes = holes;
    this.#beforeOutput = beforeOutput;
    this.#state = res.headersSent ? 'streaming' : 'undecided';
    res.on('pipe', (source) => (this.#isFile = isSentFile(source)));
    patch(res, 'writeHead', (args) => this.#onHead(args));
    patch(res, 'flushHeaders', () => {
      // Let inner middleware see the headers first, because it may decide to compress.
      if (this.#state === 'undecided' && !res.headersSent) res.writeHead(res.statusCode);
      if (this.#state === 'undecided') observation.pause(() => this.#start());
      this.enqueue(0, () => void this.send('flushHeaders'));
    });
    // `compression` adds `flush`, which must be queued behind the chunks that were written before it.
    if ('flush' in res) patch(res, 'flush', () => void this.enqueue(0, () => void this.send('flush')));
  }

  /** Whether a response that is not all there yet may still get a hole. */
  get mayGetHoles(): boolean {
    const { statusCode } = this.res;
    const type = fieldText(this.res.getHeader('content-type'));
    const isText = !this.#isFile && (type === undefined || compressible(type) === true);
    return isText && hasBody(statusCode) && statusCode !== 206;
  }

  /** Lets the output pass unchanged, if none has come yet. */
  letThrough(): void {
    if (this.#state === 'undecided') this.#state = 'through';
  }

  /** Holds the headers until the first chunk, because only that shows whether the body comes in one piece. */
  #onHead(args: unknown[]): unknown {
    if (this.isPassing || this.#state === 'through') return this.pass('writeHead', args);
    if (this.#undoHold) return this.res;
    if (this.#state !== 'undecided') return this.pass('writeHead', args);
    absorbHead(this.res, args);
    checkStatusLine(this.res);
    this.#holdHead();
    return this.res;
  }

  protected onChunk(name: 'write' | 'end', args: unknown[]): unknown {
    if (this.isPassing || hasBadChunk(args, name === 'end')) return this.pass(name, args);
    return this.unobserved(() => this.#take(name, args));
  }

  #take(name: 'write' | 'end', args: unknown[]): unknown {
    const { res, markers } = this.#holes;
    const last = name === 'end';
    if (last || this.#state === 'undecided') this.#beforeOutput();
    if (this.#state === 'undecided' && !res.headersSent) checkStatusLine(res);
    if (last && markers.isEmpty) this.letThrough();
    if (this.#state === 'through') return this.send(name, args);
    const [chunk = '', encoding] = chunkIn(args);
    // A copy, because the app may reuse its buffer while the bytes wait.
    const bytes = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk);
    if (this.#state === 'undecided' && !this.#start(last ? bytes : undefined)) return this.send(name, args);

    const passOn = this.#takeCallback(args);
    if (this.#state === 'ended') return res;
    if (last) this.#state = 'ended';
    const flows = this.enqueue(bytes.length, () => {
      const filled = andThen(this.#decode?.(bytes, last) ?? bytes, (plain) => this.#fill(plain, last));
      return andThen(filled, (output) => passOn(() => this.#sendChunk(output, last)));
    });
    if (last && this.queue) {
      this.#holdHead();
      this.lookEnded();
      this.keepOpen();
    }
    return last ? res : flows;
  }

  /** Decides whether the response is to be filled, and if so, begins. `whole` is a body that comes in one piece. */
  #start(whole?: Buffer): boolean {
    const { req, res, markers } = this.#holes;
    const coding = fieldText(res.getHeader('content-encoding'));
    const isEncoded = coding !== undefined && coding !== 'identity';
    const isKnown = whole && coding === undefined;
    // A HEAD response has no body to fill, and its Content-Length would count the unfilled markers.
    const hidesMarkers = req.method === 'HEAD' && res.hasHeader('content-length');
    const mayHaveHoles = isKnown
      ? markers.isIn(whole) || callsInHead(res, markers).length > 0 || hidesMarkers
      : !markers.isEmpty || this.mayGetHoles;
    this.#state = mayHaveHoles && (!isEncoded || canDecode(coding)) ? 'streaming' : 'through';
    if (this.#state === 'through') return false;

    if (isEncoded && req.method !== 'HEAD' && hasBody(res.statusCode)) {
      this.#decode = streamDecoder(coding);
      if (acceptsGzip(req.headers['accept-encoding'])) this.#gzip = new GzipWriter();
      if (this.#gzip) res.setHeader('Content-Encoding', 'gzip');
      else res.removeHeader('Content-Encoding');
    }
    if (!isKnown) this.#holdHead();
    // The holes that are known by now run before the head leaves, so that they can set cookies.
    const inBody = isKnown ? markers.split(whole.toString('latin1')).filter(isHole) : markers.calls;
    this.enqueue(0, () => this.#prepareHead(inBody));
    return true;
  }

  #prepareHead(inBody: readonly HoleCall[]): MaybePromise<void> {
    const holes = this.#holes;
    const { res, markers, observation } = holes;
    const cookies = (): string[] => cookieLines((name) => res.getHeader(name));
    holes.isPersonal = true;
    // Outer middleware must not answer 304 by validators that say nothing of the holes' texts.
    for (const name of ['Content-Length', 'ETag', 'Last-Modified']) res.removeHeader(name);
    const calls = [...callsInHead(res, markers), ...inBody];
    const before = cookies();
    return andThen(holes.valuesOf(calls, true), (values) =>
      observation.pause(() => {
        const wasHeld = this.#undoHold !== undefined;
        this.#releaseHead();
        holes.cookies.push(...cookies().filter((line) => !before.includes(line)));
        fillHead(res, markers, (call) => escapeForHeader(values[calls.indexOf(call)]?.text ?? ''));
        if (!hasFinalHead(res)) holes.finalizeHeaders();
        if (wasHeld) this.#holdHead();
      }),
    );
  }

  /** The bytes that can be sent now, of this chunk and of what was held back before it. */
  #fill(chunk: Buffer, last: boolean): MaybePromise<Buffer> {
    const { res, markers, observation } = this.#holes;
    const type = observation.pause(() => fieldText(res.getHeader('content-type'))) ?? '';
    const given = chunk.toString('latin1');
    const quoted = isHtmlType(type) ? (this.#quoter ??= new Quoter(markers)).add(given, last) : given;
    const text = this.#unfinished + quoted;
    const length = last ? text.length : markers.finishedLength(text);
    this.#unfinished = text.slice(length);
    const template = toTemplate(markers.split(text.slice(0, length)));
    return andThen(this.#holes.valuesOf(template.holes.calls, true), (values) => {
      const [texts, gzip] = [escapeAll(values, type), this.#gzip];
      if (!gzip) return splice(template, texts);
      return compressParts(template).then((copy) => gzip.splice(template, copy, texts, last));
    });
  }

  /** Returns whether the response can take more. */
  #sendChunk(bytes: Buffer, last: boolean): boolean {
    const { req, res } = this.#holes;
    this.#releaseHead();
    const sendsBody = req.method !== 'HEAD' && hasBody(res.statusCode);
    // Node adds no length by itself once the header has been removed.
    const isChunked = res.hasHeader('transfer-encoding') || res.hasHeader('trailer');
    if (last && sendsBody && !isChunked && !res.headersSent) res.setHeader('Content-Length', bytes.length);
    if (last) this.#end(sendsBody ? bytes : undefined);
    else this.send('write', [bytes]);
    return this.isFlowing;
  }

  #end(body: Buffer | undefined): void {
    // HTTP/2's `end` gives its chunk to `res.write`, and outer middleware may end with one that it has held back.
    if (isHttp2(this.res)) this.#state = 'through';
    endWith(this.res, body, (name, args) => this.send(name, args));
  }

  protected override send(name: MethodName, args?: unknown[]): unknown {
    this.#releaseHead();
    return super.send(name, args);
  }

  #holdHead(): void {
    if (!this.res.headersSent) this.#undoHold = holdHead(this.res, this.#holes.observation);
  }

  #releaseHead(): void {
    this.#undoHold?.();
    this.#undoHold = undefined;
  }

  protected onFailure(error: unknown): void {
    (coreIfAny(this.#holes.settings)?.report ?? createReporter(undefined))(error);
    this.#state = 'ended';
    this.#releaseHead();
    this.res.emit(FILL_FAILED);
    this.#holes.fail((body) => this.#end(body));
  }
}
