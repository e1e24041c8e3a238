// Decides whether a render is kept, and makes a page of it. It gathers the facts from the live request and response,
// and leaves the rules of HTTP to ../rules, and the rest to the render's features.
import { MAX_TAGS } from '../../cache/expiry/names';
import { uniqueId } from '../../common/bytes';
import { instructionsOf } from '../../http/cache-control';
import { etagOf, validatorsOf } from '../../http/conditional';
import { fieldText, formatHttpDate, type Fields } from '../../http/fields';
import { consentOf, SEND_FORMAT, type Consent } from '../../http/response-headers';
import { hasTrailers } from '../../internals/hooks';
import { youngCopy } from '../../internals/v8';
import { consequencesOf, type Obstacles, type Reason, type Verdict } from '../../observe/reasons';
import { hasLanguage } from '../model/key';
import type { CachePolicy, Page } from '../model/page';
import { readsCookies } from '../model/request';
import { ANONYMOUS, hasPrincipal, identityCauses, principalDigest } from '../model/visitor';
import { isFailure, isSharedByAuthorization, isStillAllowed } from '../rules/access';
import { decideStorage, refusalsOf, type ResponseFacts } from '../rules/storage';
import type { Capture, OwnHead } from './capture';
import { refusalFor, type Draft, type Refusal, type Refused } from './feature';
import { blockingCookies, hasBlockingNonce } from './own-data';

/** What was decided when the response's head was final: a whole draft if the body had ended by then. */
export type Accepted = Draft | Pick<Draft, 'policy'>;

const OF_THE_BYTES = /^(content-encoding|content-md5|(content-|repr-)?digest|accept-ranges)$/i;
const PROCESS_ID = uniqueId();
let pages = 0;

/** A status that is meant for one visitor or one moment, and that nobody should be advised to store. */
const isNoPage = (status: number): boolean =>
  (status >= 300 && status < 400) || status === 401 || status === 403 || isFailure(status);

export class Admission {
  readonly #otherCopies: number;
  /** Absent until the rules of HTTP have been asked. */
  #facts: ResponseFacts | undefined;
  /** Whether those rules refuse the render for who is asking. */
  #isIdentified = false;

  /** Must be constructed before the handler runs. */
  constructor(private readonly capture: Capture) {
    this.#otherCopies = capture.request.requestState.countOtherCopies();
  }

  /** Judges by the final headers, and by the body if that has ended already. */
  checkHead(now: number): Accepted | Refusal {
    const { request, own, sentStatus, failure } = this.capture;
    const { req, res, settings, requestState } = request;
    // Something has answered in the handler's place.
    if (!own || (res.statusCode !== sentStatus && res.statusCode !== 304))
      return this.#askFeatures(false) ?? refusalFor('partial');
    if (requestState.isDiscarded) return refusalFor('discarded');
    const facts = (this.#facts = this.#factsOf(own, res.getHeaders(), now));
    const policy = this.#decide(facts);
    this.#isIdentified = consequencesOf(policy).isIdentity === true;
    const refusal = this.#askFeatures(typeof policy !== 'string' && !failure);
    if (refusal) return refusal;
    if (policy === 'set-cookie') return refusalFor(policy, blockingCookies(this.capture, facts.final));
    if (typeof policy === 'string')
      return refusalFor(policy, this.#isIdentified ? identityCauses(req, settings, policy) : []);
    if (failure) return refusalFor(failure);
    return this.capture.body() ? this.#checkBody(policy) : { policy };
  }

  /** Decides on a response whose head has been accepted, once all of it has been sent. */
  checkWhole(accepted: Accepted, route: string): Page | Refusal {
    const tags = this.tags();
    const { own, failure } = this.capture;
    const length = this.capture.body()?.length;
    if (failure) return refusalFor(failure);
    if (Number(own?.fields['content-length'] ?? length) !== length) return refusalFor('incomplete');
    if (tags.length > MAX_TAGS) return refusalFor('too-many-tags');
    const draft = 'body' in accepted ? accepted : this.#checkBody(accepted.policy);
    return 'reason' in draft ? draft : this.#pageOf(draft, tags, route);
  }

  /** All that the page depends on so far. After a 304, the handler has not run far enough to add its tags again. */
  tags(): string[] {
    const { requestState, tags } = this.capture.request;
    requestState.tags.add(tags);
    requestState.tags.add(this.capture.validated?.tags ?? []);
    return requestState.tags.collect();
  }

  /** Call this once for a render that has been refused. */
  explain({ reason, causes }: Refusal): Verdict {
    const { request, features } = this.capture;
    const facts = this.#facts;
    if (!facts) return { reason, causes, obstacles: { [reason]: causes } };
    const obstacles: Obstacles = {};
    const add: Refused['add'] = (obstacle, names = []) =>
      void (obstacles[obstacle] = [...new Set([...(obstacles[obstacle] ?? []), ...names])]);

    const refusals = refusalsOf(facts);
    const ownCookies = blockingCookies(this.capture, facts.final, true);
    if (facts.setsCookie && !request.settings.autoVary)
      add('any-cookie', reason === 'set-cookie' ? causes : []);
    if (ownCookies.length > 0) add('set-cookie', ownCookies);
    // A 304 or a range says nothing of the page, and a hit could have answered it.
    for (const each of refusals) if (each !== 'set-cookie' && each !== 'partial') add(each);

    const isFitForGuests = this.#isIdentified
      ? () => typeof this.#decide({ ...facts, visitor: ANONYMOUS, hasPrincipal: false }) !== 'string'
      : undefined;
    const names = features
      .map((each) => each.explain?.({ reason, causes, isFitForGuests, add }))
      .find(Boolean);
    if (!names && reason !== 'set-cookie') add(reason, causes);
    if (isFitForGuests && Object.keys(obstacles).length === 0) add('one-visitor');
    const isPointless = refusals.includes('status') && isNoPage(facts.status);
    return { reason, causes: names ?? causes, obstacles: isPointless ? { 'no-page': [] } : obstacles };
  }

  /** Call this once all the body and all the handler's reads are known. */
  #checkBody(policy: CachePolicy): Draft | Refusal {
    const { req, res, requestState, settings, visitor } = this.capture.request;
    if (requestState.isDiscarded) return refusalFor('discarded');
    const refusal = this.#askFeatures(true);
    if (refusal) return refusal;
    if (hasTrailers(res)) return refusalFor('stream');
    if (requestState.countOtherCopies() !== this.#otherCopies) return refusalFor('other-copy');
    if (!isStillAllowed(req, settings, visitor, policy)) return refusalFor('user');
    const { final } = this.#facts as ResponseFacts;
    return this.capture.features.reduce<Draft | Refusal>(
      (draft, feature) => ('reason' in draft ? draft : (feature.amend?.(draft, final) ?? draft)),
      { policy, body: this.capture.body() as Buffer },
    );
  }

  #pageOf({ policy, body, holes, observed }: Draft, tags: readonly string[], route: string): Page {
    const { capture } = this;
    const { validated, request } = capture;
    const { status, message, fields } = capture.own as OwnHead;
    const checkable = validatorsOf(fields);
    // Outer middleware may have added the validators that the client got.
    const sent = validatorsOf((this.#facts as ResponseFacts).final);
    const edits = capture.edits();
    const born = formatHttpDate(policy.born);
    return youngCopy({
      id: `${PROCESS_ID}.${++pages}`,
      status,
      statusMessage: message,
      edits: holes ? edits.filter(([, name]) => !OF_THE_BYTES.test(name)) : edits,
      body,
      copies: policy.compress ? validated?.copies : undefined,
      date: fieldText(fields.date) ?? born,
      etag: checkable.etag ?? sent.etag ?? validated?.etag ?? etagOf(body),
      lastModified: checkable.lastModified ?? sent.lastModified ?? validated?.lastModified ?? born,
      // A file is cheap to read again, and a 304 for it would not show which headers the app has dropped.
      checkable: capture.isFile || holes ? {} : checkable,
      policy,
      principal: isSharedByAuthorization(request.visitor, policy) ? '' : principalDigest(request.visitor),
      tags,
      route,
      renderSeconds: Math.max(capture.seconds, validated?.renderSeconds ?? 0),
      holes,
      observed,
    });
  }

  #askFeatures(isFit: boolean): Refusal | undefined {
    let refusal: Refusal | undefined;
    for (const feature of this.capture.features) refusal ??= feature.check?.(isFit);
    return refusal;
  }

  #decide(facts: ResponseFacts): CachePolicy | Reason {
    try {
      return decideStorage(facts);
    } catch (error) {
      this.capture.request.key.core.report(error);
      return 'bad-timeout';
    }
  }

  #factsOf({ status, fields }: OwnHead, final: Fields, now: number): ResponseFacts {
    const { req, res, settings, key, visitor } = this.capture.request;
    return {
      settings,
      status,
      own: fields,
      final,
      instructions: instructionsOf(final, settings.targetedHeaders, now),
      visitor,
      hasPrincipal: visitor.principal !== '' || hasPrincipal(req),
      setsCookie: blockingCookies(this.capture, final).length > 0,
      hasNonce: hasBlockingNonce(this.capture, final),
      readsCookies: readsCookies(req),
      languageHeaders: key.language?.headers ?? [],
      detectsLanguageLate: !key.language && hasLanguage(req),
      consent: this.#consent(final),
      now,
      renderSeconds: this.capture.seconds,
      timeout: () => settings.timeout(req, res, now),
    };
  }

  /** After a 304, the handler may not have run far enough to show who wrote its Cache-Control. */
  #consent(final: Fields): Consent {
    const consent = consentOf(this.capture.request.res);
    if (!this.capture.validated) return consent;
    const { isPublic } = this.capture.validated.policy;
    const mayBeSends = !isPublic && SEND_FORMAT.test(fieldText(final['cache-control']) ?? '');
    return { public: consent.public && !mayBeSends, sMaxage: consent.sMaxage || isPublic };
  }
}
