// Decides whether a render is kept. It gathers the facts from the live request and response, and leaves the
// rules themselves to ../rules.
import { MAX_TAGS } from '../../cache/expiry/tags';
import { consentOf, SEND_FORMAT, type Consent } from '../../http/consent';
import { fieldText, type Fields } from '../../http/fields';
import type { PlainText } from '../../http/plain-text';
import { hasTrailers } from '../../internals/hooks';
import type { Reason } from '../../observe/reasons';
import { hasLanguage } from '../model/language';
import type { CachePolicy } from '../model/page';
import { readsCookies } from '../model/request';
import { hasPrincipal } from '../model/visitor';
import { isDiscarded } from '../response/do-not-store';
import { isStillAllowed } from '../rules/access';
import { responseText, watchDroppedParameters } from '../rules/echo';
import { decideStorage, type ResponseFacts } from '../rules/storage';
import type { Capture, OwnHead } from './capture';
import type { RenderJob } from './job';

export class Admission {
  readonly #job: RenderJob;
  readonly #capture: Capture;
  readonly #otherCopies: number;
  readonly #echoesQuery: ((text: PlainText) => boolean) | undefined;

  /** Make it before the handler runs. */
  constructor(job: RenderJob, capture: Capture) {
    this.#job = job;
    this.#capture = capture;
    this.#otherCopies = job.requestState.countOtherCopies();
    this.#echoesQuery = watchDroppedParameters(job.req, job.key.url, job.settings);
  }

  /** The page's policy, or why there will be no page, as far as the final head can tell. */
  checkHead(final: Fields, now: number): CachePolicy | Reason {
    const { res, settings } = this.#job;
    const { head, sentStatus } = this.#capture;
    // Outer middleware has answered in the handler's place.
    if (!head || (res.statusCode !== sentStatus && res.statusCode !== 304)) return 'partial';
    if (isDiscarded(res)) return 'discarded';
    try {
      const decision = decideStorage(this.#facts(head, final, now), settings);
      if (typeof decision === 'string') return decision;
      return this.#capture.failure ?? this.#checkContent(head) ?? decision;
    } catch (error) {
      settings.core().report(error);
      return 'bad-timeout';
    }
  }

  /** Why a response whose head was accepted is not kept after all, now that it has ended. */
  checkEnd(head: OwnHead, body: Buffer, policy: CachePolicy, tags: readonly string[]): Reason | undefined {
    const { req, settings, visitor } = this.#job;
    const failure = this.#capture.failure ?? this.#checkContent(head);
    if (failure) return failure;
    if (Number(head.fields['content-length'] ?? body.length) !== body.length) return 'incomplete';
    if (!isStillAllowed(req, settings, visitor, policy)) return 'user';
    return tags.length > MAX_TAGS ? 'too-many-tags' : undefined;
  }

  #facts(head: OwnHead, final: Fields, now: number): ResponseFacts {
    const { req, res, settings, key, visitor } = this.#job;
    return {
      status: head.status,
      own: head.fields,
      final,
      visitor,
      hasPrincipal: visitor.principal !== '' || hasPrincipal(req),
      readsCookies: readsCookies(req),
      languageHeaders: key.language?.headers ?? [],
      detectsLanguageLate: !key.language && hasLanguage(req),
      consent: this.#consent(final),
      now,
      renderSeconds: this.#capture.seconds,
      timeout: () => settings.timeout(req, res, now),
    };
  }

  /** After a 304, the handler may not have run far enough to show who wrote its Cache-Control. */
  #consent(final: Fields): Consent {
    const consent = consentOf(this.#job.res);
    if (!this.#capture.validated) return consent;
    const { isPublic } = this.#capture.validated.policy;
    const mayBeSends = !isPublic && SEND_FORMAT.test(fieldText(final['cache-control']) ?? '');
    return { public: consent.public && !mayBeSends, sMaxage: consent.sMaxage || isPublic };
  }

  /** Why the response must not be kept, by what it holds. The body counts once all of it is there. */
  #checkContent(head: OwnHead): Reason | undefined {
    const { res, requestState, settings } = this.#job;
    if (isDiscarded(res)) return 'discarded';
    if (hasTrailers(res)) return 'stream';
    if (requestState.countOtherCopies() !== this.#otherCopies) return 'other-copy';
    const body = this.#echoesQuery && this.#capture.body();
    if (!body) return undefined;
    const coding = fieldText(head.fields['content-encoding']);
    const text = responseText(this.#capture.edits(head), body, coding, settings.maxBodySize);
    return !text || this.#echoesQuery?.(text) ? 'query-echo' : undefined;
  }
}
