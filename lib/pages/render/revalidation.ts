// Conditional requests during a render: asks the handler about a stale page, and answers the visitor itself.
import { etagOf, evaluatePreconditions, validatorsOf, type Validators } from '../../http/conditional';
import { fieldText, type Fields } from '../../http/fields';
import { shortLived } from '../../internals/v8';
import type { Page } from '../model/page';
import { standingFor } from '../model/properties';
import { applyEdit } from '../response/headers';
import type { PageRequest } from './page-request';

const VALIDATORS = ['if-none-match', 'if-modified-since'];
// RFC 9111 §3.2: these describe the stored bytes, so a 304 cannot change them.
const OF_THE_BODY = ['content-encoding', 'content-range', 'content-md5', 'content-digest'];

export const isCheckable = ({ checkable }: Page): boolean =>
  (checkable.etag ?? checkable.lastModified) !== undefined;

export const hasValidators = (request: Fields): boolean =>
  VALIDATORS.some((name) => request[name] !== undefined);

/** Puts the cache's validators in place of the visitor's, from the look-up until the handler's head. */
export class Revalidation {
  #isAsking = true;

  /** `asked` holds the request's headers at the look-up. */
  constructor(
    private readonly request: PageRequest,
    private readonly asked: Fields,
    private readonly old: Page | undefined,
  ) {
    this.#askWith(old?.checkable ?? {});
    const res = request.res as { send?: (...args: unknown[]) => unknown };
    const { send } = res;
    if (!old || !send) return;
    // Express's `send` is given a whole body, and then checks the validators.
    const wrapper = shortLived((...args: unknown[]) => {
      this.stopAsking();
      return send.apply(res, args);
    });
    res.send = standingFor(wrapper, { value: send });
  }

  /** For a handler that has rendered in full. A 304 would keep stored headers that it no longer sends. */
  stopAsking(): void {
    if (this.#isAsking) this.request.requestState.observation.pause(() => this.#askWith({}));
  }

  /** Gives the request its own validators back. */
  end(): void {
    const [etag, lastModified] = VALIDATORS.map((name) => fieldText(this.asked[name]));
    this.#askWith({ etag, lastModified });
    this.#isAsking = false;
  }

  /** Turns a 304 into the stale page, with the 304's headers in place of the old (§4.3.4), and returns that page. */
  acceptConfirmation(before: Fields): Page | undefined {
    const { old } = this;
    const { res } = this.request;
    if (res.statusCode !== 304 || !old) return undefined;
    for (const name of OF_THE_BODY) res.removeHeader(name);
    const given = res.getHeaders();
    for (const edit of old.edits) {
      const name = edit[1].toLowerCase();
      if (name === 'vary' || String(given[name]) === String(before[name])) applyEdit(res, edit);
    }
    const { etag, lastModified } = old.checkable;
    if (etag !== undefined) res.setHeader('ETag', etag);
    if (lastModified !== undefined && !given['last-modified']) res.setHeader('Last-Modified', lastModified);
    if (old.status !== 204) res.setHeader('Content-Length', String(old.body.length));
    res.statusCode = old.status;
    res.statusMessage = old.statusMessage;
    return old;
  }

  /** Makes the response a 304 if the visitor has it already, and tells whether it did. */
  answerVisitor(body: Buffer | undefined): boolean {
    const { res, requestState } = this.request;
    if (res.statusCode >= 300 || !hasValidators(this.asked)) return false;
    if (requestState.holes?.forbids304(this.asked, body !== undefined)) return false;
    const validators = validatorsOf(res.getHeaders());
    // The visitor's ETag may be one that the cache generated for an earlier hit.
    validators.etag ??= body && etagOf(body);
    if (evaluatePreconditions('GET', this.asked, validators) !== 304) return false;
    if (validators.etag !== undefined) res.setHeader('ETag', validators.etag);
    res.statusCode = 304;
    res.statusMessage = '';
    return true;
  }

  /** Makes a new headers object, so that references to the old one are unaffected. */
  #askWith({ etag, lastModified }: Validators): void {
    const { req } = this.request;
    const others = Object.entries(req.headers).filter(([name]) => !VALIDATORS.includes(name));
    const headers = Object.fromEntries(others);
    if (etag !== undefined) headers['if-none-match'] = etag;
    if (lastModified !== undefined) headers['if-modified-since'] = lastModified;
    // On HTTP/2 the property has only a getter.
    if (!Reflect.set(req, 'headers', headers))
      Object.defineProperty(req, 'headers', { value: headers, writable: true, configurable: true });
  }
}
