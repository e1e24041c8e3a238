// The holes of one response. The rest of the engine uses this folder only through this file. While the handler runs, a
// marker stands in for a local that holds the CSP nonce, or a token for which there is a hole of the same name.
import { markerSource, type MarkerSource, type TextParts } from '../../cache/values/packing';
import { andThen, noop, type MaybePromise } from '../../common/async';
import { isObject } from '../../common/errors';
import { isDigestTag } from '../../http/conditional';
import { decodeBody } from '../../http/encoding';
import { fieldText, type Fields } from '../../http/fields';
import { isClosed, onClose } from '../../internals/hooks';
import { shortLived } from '../../internals/v8';
import type { HoleCall, Page, PageHoles } from '../model/page';
import { originalDescriptor, standingFor } from '../model/properties';
import { localsOf } from '../model/request';
import type { PageSettings } from '../model/settings';
import { escapeAll, isHtmlType } from './escape';
import { Filler } from './filler';
import { HoleFunctions, NONCE } from './hole-functions';
import { hasTextIn, joinParts, URL_ENCODED, type Markers } from './markers';
import { Quoter } from './quotes';
import { compressParts, GzipWriter, splice, toTemplate, type Template } from './template';

const MAX_DEPTH = 12;

const isText = (value: unknown): value is string => typeof value === 'string' && value !== '';

/** One in 400 of csurf's tokens has no digit. */
const isJumbled = (text: string): boolean => /[a-z]/.test(text) && text.split(/[A-Z]/).length > 8;

/** Handlers compare other texts and branch on them: short ones, addresses, and words such as `super-administrator`. */
export const isToken = (value: unknown): value is string =>
  isText(value) &&
  /^[^\s@]{16,}$/.test(value) &&
  (/[\d+=]|[a-z]{20}|[A-Z]{20}/.test(value) || isJumbled(value));

/** Handlebars gives every function that a template calls one more argument, with options of its own. */
function withoutOptions(args: unknown[]): unknown[] {
  const last = args.at(-1);
  return isObject(last) && ['name', 'hash', 'loc'].every((key) => key in last) ? args.slice(0, -1) : args;
}

export class Holes extends HoleFunctions {
  /** The function that views find in `res.locals.hole`. */
  helper: ((name: string, ...args: unknown[]) => string) | undefined;
  /** Absent until the app's output may get markers. */
  filler: Filler | undefined;
  /** The locals that have a hole, and whose real value the handler has read. */
  readonly given = new Set<string>();
  #cachedTexts: CachedTexts | undefined;

  // Before the handler runs

  override define(settings: PageSettings): void {
    const { definitions } = this;
    super.define(settings);
    const locals = this.definitions !== definitions && localsOf(this.res);
    if (!locals) return;
    locals.hole = this.helper = shortLived((name, ...args) => this.marker(name, withoutOptions(args)));
  }

  /** From here on, the markers in what the app sends are filled. */
  startFilling(): void {
    this.filler ??= new Filler(this, () => {
      if (!this.markers.isEmpty && 'session' in this.req) this.#restoreIn(this.req.session);
    });
  }

  /** The name of the hole that replaces this local, if any. */
  standInFor(local: string, value: unknown): string | undefined {
    const isNonce = isText(value) && this.nonces.includes(value);
    if (this.definitions.has(local)) return isNonce || isToken(value) ? local : undefined;
    return isNonce ? NONCE + local : undefined;
  }

  /**
   * Puts markers in the place of tokens and nonces in `res.locals`, until the returned function is called. The getters
   * stay, because a handler that runs on, as when its client has left, may put a real value in a fragment.
   */
  replaceLocals(): () => void {
    const { req, res, definitions, observation } = this;
    const locals = localsOf(res) ?? {};
    // A write may check a local, as it does a CSRF token, so it needs the real value.
    let givesMarkers = req.method === 'GET' || req.method === 'HEAD';
    for (const local of Object.keys(locals)) {
      const original = originalDescriptor(locals, local);
      if (!original?.configurable || !isText(original.value)) continue;
      const name = this.standInFor(local, original.value);
      if (!name && !definitions.has(local)) continue;
      const get = (): unknown => {
        if (observation.isPaused) return original.value;
        if (name && givesMarkers) return this.markerFor([name, '[]']);
        this.given.add(local);
        return original.value;
      };
      const set = (value: unknown): void => void Object.defineProperty(locals, local, { ...original, value });
      Object.defineProperty(locals, local, { get: standingFor(get, original), set });
    }
    return () => void (givesMarkers = false);
  }

  /** Runs the app, so that cached fragments can find these holes. */
  run<T>(work: () => T): T {
    if (!this.#cachedTexts) {
      const texts = (this.#cachedTexts = new CachedTexts(this));
      if (isClosed(this.req, this.res)) texts.close(this);
      else onClose(this.req, this.res, () => texts.close(this));
    }
    return markerSource.run(this.#cachedTexts, work);
  }

  // While it runs

  /** Throws if this response does not know the hole. */
  marker(name: string, args: readonly unknown[], kind?: 'standIn'): string {
    const { req, markers } = this;
    const call = this.toCall(name, args);
    this.startFilling();
    // Express would answer 304 by the handler's validators, which say nothing of the holes' texts.
    if (markers.isEmpty && (req.method === 'GET' || req.method === 'HEAD'))
      this.observation.pause(() => {
        delete req.headers['if-modified-since'];
        if (!isDigestTag(req.headers['if-none-match'])) delete req.headers['if-none-match'];
      });
    return markers.markerFor(call, kind);
  }

  /** A marker for a local, or for a hole in a cached text. */
  markerFor([name, args]: HoleCall): string {
    const kind = this.#realValue(name) === undefined ? undefined : 'standIn';
    return this.marker(name, JSON.parse(args) as unknown[], kind);
  }

  /** Once the response has closed, a getter of the app's is not called, as nothing could catch its error. */
  secrets(isClosed = false): Secrets {
    const { res, definitions, nonces, observation } = this;
    const names = [...definitions.keys()];
    return observation.pause(() => {
      const locals = localsOf(res) ?? {};
      const read = (name: string): unknown =>
        isClosed ? originalDescriptor(locals, name)?.value : locals[name];
      return {
        tokens: [...nonces, ...names.map(read).filter(isToken)],
        unwatched: names
          .map((name): unknown => Object.getOwnPropertyDescriptor(locals, name)?.value)
          .filter(isText),
        given: this.given,
      };
    });
  }

  /** Whether a 304 could keep a hole's text from the visitor. `isWhole` tells whether the body is all there. */
  forbids304(request: Fields, isWhole: boolean): boolean {
    const mayHaveHoles = !this.markers.isEmpty || (!isWhole && this.filler?.mayGetHoles === true);
    return mayHaveHoles && !isDigestTag(request['if-none-match']);
  }

  /** Replaces markers that the handler saved in the session with the real values, as they are valid only here. */
  #restoreIn(holder: unknown, depth = 0): void {
    const { markers } = this;
    if (typeof holder !== 'object' || !holder || ArrayBuffer.isView(holder) || depth > MAX_DEPTH) return;
    const real = (call: HoleCall): string => this.#realValue(call[0]) ?? markers.markerFor(call);
    for (const [key, value] of Object.entries(holder)) {
      if (typeof value !== 'string') this.#restoreIn(value, depth + 1);
      else if (markers.isIn(value)) Reflect.set(holder, key, joinParts(markers.split(value), real));
    }
  }

  /** The value of the local that this hole replaces, if there is one. */
  #realValue(name: string): string | undefined {
    if (name.startsWith(URL_ENCODED)) {
      const plain = this.#realValue(name.slice(URL_ENCODED.length));
      return plain && encodeURIComponent(plain);
    }
    const local = name.startsWith(NONCE) ? name.slice(NONCE.length) : name;
    const value = this.local(local);
    return this.standInFor(local, value) === name ? (value as string) : undefined;
  }

  // Storing its page

  /** A recorded body without its markers, or `undefined` if it has none. */
  templateOf(fields: Fields, body: Buffer, limit: number): Template | 'undecodable' | undefined {
    if (this.markers.isEmpty) return undefined;
    const plain = decodeBody(body, fieldText(fields['content-encoding']), limit);
    if (!plain) return 'undecodable';
    const text = plain.toString('latin1');
    if (!this.markers.isIn(text)) return undefined;
    const isHtml = isHtmlType(fieldText(fields['content-type']));
    return toTemplate(this.markers.split(isHtml ? new Quoter(this.markers).add(text, true) : text));
  }

  /** Gives a page the gzip copy that its holes are spliced into. It never rejects. */
  compress(page: Page, holes: PageHoles): Promise<void> {
    return compressParts({ body: page.body, holes }).then((gzip) => void (page.copies = { gzip }), noop);
  }

  // Sending a stored page

  /** Runs a stored page's holes, and gives a function that makes its body. `gzip` is its copy, if that is to be used. */
  fill({ body }: Page, holes: PageHoles): MaybePromise<(type: string, gzip: Buffer | undefined) => Buffer> {
    return andThen(this.valuesOf(holes.calls, false), (values) => (type, gzip) => {
      this.isPersonal = true;
      const texts = escapeAll(values, type);
      return gzip
        ? new GzipWriter().splice({ body, holes }, gzip, texts, true)
        : splice({ body, holes }, texts);
    });
  }
}

/** What belongs to this visitor, and should reach a page only through a hole. */
interface Secrets {
  /** The nonces, and the tokens in locals that have a hole. */
  tokens: string[];
  /** The values of such locals where reads go unseen: ahead of the look-up, and if they are set behind it. */
  unwatched: string[];
  /** The names of those whose real value the handler has read. */
  given: ReadonlySet<string>;
}

/** A text's longest run of characters that escaping cannot change. */
const coreOf = (text: string): string => text.split(/[^\w-]/).reduce((a, b) => (b.length > a.length ? b : a));

/**
 * What fragments and the low-level cache ask of a response's holes: to keep markers, and to keep no visitor's local.
 * A timer that a handler starts keeps this alive, so it must let go of the request when that is over.
 */
class CachedTexts implements MarkerSource {
  readonly markers: Markers;
  /** Once the response has closed, they are held weakly, and only if the handler may be running on. */
  #holes: { deref(): Holes | undefined } | undefined;
  #secretsAtClose!: Secrets;

  constructor(holes: Holes) {
    this.markers = holes.markers;
    this.#holes = { deref: () => holes };
  }

  close(holes: Holes): void {
    this.#secretsAtClose = holes.secrets(true);
    this.#holes = holes.res.writableEnded ? undefined : new WeakRef(holes);
  }

  isPersonal(bytes: Buffer, isText: boolean): boolean {
    const { tokens, unwatched, given } = this.#holes?.deref()?.secrets() ?? this.#secretsAtClose;
    if (given.size > 0 || (isText && unwatched.some((value) => hasTextIn(bytes, coreOf(value))))) return true;
    return tokens.map(coreOf).some((core) => core.length >= 6 && hasTextIn(bytes, core));
  }

  join(parts: TextParts): string {
    return joinParts(parts, (call) => (this.#holes?.deref() ?? this.markers).markerFor(call));
  }
}
