// Decides whether a render is kept. It gathers the facts from the live request and response, and leaves the
// rules of HTTP to ../rules, and the rest to the render's features.
import { MAX_TAGS } from '../../cache/expiry/tags';
import { validatorsOf, type Validators } from '../../http/conditional';
import { consentOf, SEND_FORMAT, type Consent } from '../../http/consent';
import { fieldText, type Fields } from '../../http/fields';
import { hasTrailers } from '../../internals/hooks';
import { consequencesOf, type Obstacles, type Reason, type Verdict } from '../../observe/reasons';
import { hasLanguage } from '../model/key';
import type { CachePolicy } from '../model/page';
import { readsCookies } from '../model/request';
import { ANONYMOUS, hasPrincipal, identityCauses, warnIfSessionIgnored } from '../model/visitor';
import { isFailure, isStillAllowed } from '../rules/access';
import { decideStorage, refusalsOf, type ResponseFacts } from '../rules/storage';
import type { Capture, OwnHead } from './capture';
import { refusalFor, type Draft, type Refusal, type Refused } from './feature';
import { blockingCookies, hasBlockingNonce } from './own-data';

/** What was decided when the response's head was final. */
export interface Accepted {
  policy: CachePolicy;
  /** Present if the body had ended by then. */
  draft: Draft | undefined;
  /** The validators that were sent to the client. Outer middleware may have added them. */
  sent: Validators;
}

/** A status that is meant for one visitor or one moment, and that nobody should be advised to store. */
const isNoPage = (status: number): boolean =>
  (status >= 300 && status < 400) || status === 401 || status === 403 || isFailure(status);

export class Admission {
  readonly #capture: Capture;
  readonly #otherCopies: number;
  /** Absent until the rules of HTTP have been asked. */
  #facts: ResponseFacts | undefined;
  /** Whether those rules refuse the render for who is asking. */
  #isIdentified = false;

  /** Must be constructed before the handler runs. */
  constructor(capture: Capture) {
    this.#capture = capture;
    this.#otherCopies = capture.request.requestState.countOtherCopies();
  }

  /** Judges by the final headers, and by the body if that has ended already. */
  checkHead(now: number): Accepted | Refusal {
    const { request, own, sentStatus, failure } = this.#capture;
    const { req, res, settings, requestState } = request;
    // Check again, because session middleware may run after the look-up.
    warnIfSessionIgnored(req, settings);
    // Something has answered in the handler's place.
    if (!own || (res.statusCode !== sentStatus && res.statusCode !== 304))
      return this.#askFeatures(false) ?? refusalFor('partial');
    if (requestState.isDiscarded) return refusalFor('discarded');
    const facts = (this.#facts = this.#factsOf(own, res.getHeaders(), now));
    const policy = this.#decide(facts);
    this.#isIdentified = consequencesOf(policy).isIdentity === true;
    const refusal = this.#askFeatures(typeof policy !== 'string' && !failure);
    if (refusal) return refusal;
    if (policy === 'set-cookie') return refusalFor(policy, blockingCookies(this.#capture, facts.final));
    if (typeof policy === 'string')
      return refusalFor(policy, this.#isIdentified ? identityCauses(req, settings, policy) : []);
    if (failure) return refusalFor(failure);
    const draft = this.#capture.body() && this.#checkBody(policy);
    return draft && 'reason' in draft ? draft : { policy, draft, sent: validatorsOf(facts.final) };
  }

  /** Decides on a response whose head has been accepted, once all of it has been sent. */
  checkWhole({ policy, draft }: Accepted, tags: readonly string[]): Draft | Refusal {
    const { own, failure } = this.#capture;
    const length = this.#capture.body()?.length;
    if (failure) return refusalFor(failure);
    if (Number(own?.fields['content-length'] ?? length) !== length) return refusalFor('incomplete');
    return tags.length > MAX_TAGS ? refusalFor('too-many-tags') : (draft ?? this.#checkBody(policy));
  }

  /** All that the page depends on so far. After a 304, the handler has not run far enough to add its tags again. */
  tags(): string[] {
    const { requestState, tags } = this.#capture.request;
    requestState.tags.add(tags);
    requestState.tags.add(this.#capture.validated?.tags ?? []);
    return requestState.tags.collect();
  }

  /** Call this once for a render that has been refused. */
  explain({ reason, causes }: Refusal): Verdict {
    const { request, features } = this.#capture;
    const facts = this.#facts;
    if (!facts) return { reason, causes, obstacles: { [reason]: causes } };
    const obstacles: Obstacles = {};
    const add: Refused['add'] = (obstacle, names = []) =>
      void (obstacles[obstacle] = [...new Set([...(obstacles[obstacle] ?? []), ...names])]);

    const refusals = refusalsOf(facts, request.settings);
    const ownCookies = blockingCookies(this.#capture, facts.final, true);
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
    const { req, res, requestState, settings, visitor } = this.#capture.request;
    if (requestState.isDiscarded) return refusalFor('discarded');
    const refusal = this.#askFeatures(true);
    if (refusal) return refusal;
    if (hasTrailers(res)) return refusalFor('stream');
    if (requestState.countOtherCopies() !== this.#otherCopies) return refusalFor('other-copy');
    if (!isStillAllowed(req, settings, visitor, policy)) return refusalFor('user');
    const { final } = this.#facts as ResponseFacts;
    return this.#capture.features.reduce<Draft | Refusal>(
      (draft, feature) => ('reason' in draft ? draft : (feature.amend?.(draft, final) ?? draft)),
      { policy, body: this.#capture.body() as Buffer },
    );
  }

  #askFeatures(isFit: boolean): Refusal | undefined {
    let refusal: Refusal | undefined;
    for (const feature of this.#capture.features) refusal ??= feature.check?.(isFit);
    return refusal;
  }

  #decide(facts: ResponseFacts): CachePolicy | Reason {
    const { settings, key } = this.#capture.request;
    try {
      return decideStorage(facts, settings);
    } catch (error) {
      key.core.report(error);
      return 'bad-timeout';
    }
  }

  #factsOf({ status, fields }: OwnHead, final: Fields, now: number): ResponseFacts {
    const { req, res, settings, key, visitor } = this.#capture.request;
    return {
      status,
      own: fields,
      final,
      visitor,
      hasPrincipal: visitor.principal !== '' || hasPrincipal(req),
      setsCookie: blockingCookies(this.#capture, final).length > 0,
      hasNonce: hasBlockingNonce(this.#capture, final),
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
    const consent = consentOf(this.#capture.request.res);
    if (!this.#capture.validated) return consent;
    const { isPublic } = this.#capture.validated.policy;
    const mayBeSends = !isPublic && SEND_FORMAT.test(fieldText(final['cache-control']) ?? '');
    return { public: consent.public && !mayBeSends, sMaxage: consent.sMaxage || isPublic };
  }
}
