// In a trial, takes a digest of each render, even of one that may not be stored, to compare with others of its URL.
import { tableOf, tablesIn } from '../../cache/expiry/tags';
import { digest } from '../../common/hash';
import type { Chunk } from '../../internals/hooks';
import type { TapListener } from '../../internals/response-tap';
import { HOLE, trial, WRITE } from '../../observe/evidence';
import type { Obstacle } from '../../observe/reasons';
import type { WatchingInputs } from '../features/inputs';
import type { CachePolicy } from '../model/page';
import { Capture, tapHandler } from '../render/capture';
import { dataRefusal } from '../render/database';
import type { Feature } from '../render/feature';
import type { RenderJob } from '../render/job';
import type { Render } from '../render/render';
import { asksForWholePage, isFailure } from '../rules/access';
import { comparableOf, plainFormOf } from './comparison';
import { History, type Sample } from './history';
import { digestsOf, isBarred, TOKEN_NAME, tokenIn } from './inputs';

/** The obstacles that a suggestion can remove, or that go by themselves. */
const REMOVABLE = new Set<string>([
  ...(['helper', 'unique-input', 'user-agent', 'personal-input', 'one-visitor'] satisfies Obstacle[]),
  ...(['token-in-body', 'database-write', 'expired'] satisfies Obstacle[]),
]);

/** Matches a token as it stands, or with its punctuation escaped for HTML or a URL. */
const patternOf = (token: string): RegExp =>
  new RegExp(
    token.replace(
      /\W/g,
      (sign) => `(?:&#?\\w+;|%\\w\\w|\\u${sign.charCodeAt(0).toString(16).padStart(4, '0')})`,
    ),
    'g',
  );

export class WithTrial implements Feature, TapListener {
  readonly #job: RenderJob;
  readonly #render: Render;
  readonly #watch: WatchingInputs;
  #capture!: Capture;
  /** The tables that the handler has read. Outer middleware may go on to read others, such as the session's. */
  #ownTables: string[] = [];

  constructor(job: RenderJob, render: Render, watch: WatchingInputs) {
    this.#job = job;
    this.#render = render;
    this.#watch = watch;
  }

  /** It needs a capture of its own, as the render lets go of a response that may not be stored. */
  start(): void {
    const job = this.#job;
    trial.isRunning = true;
    if (!job.settings.autoVary || !job.saveAs || !asksForWholePage(job.req)) return;
    job.requestState.observation.pause(() => {
      this.#capture = new Capture(job.res, job.settings);
      tapHandler(job, this);
      job.res.once('close', () => this.#capture.release());
    });
  }

  /** No browser is to keep a page either. */
  announce(policy: CachePolicy): CachePolicy {
    return { ...policy, browser: undefined };
  }

  data(chunk: Chunk, encoding: BufferEncoding | undefined, last: boolean): void {
    this.#capture.addChunk(chunk, encoding, last);
    if (!last) return;
    const { tags } = this.#job.requestState;
    this.#ownTables = tablesIn(tags.collect().filter((tag) => !tags.earlyTables?.includes(tag)));
  }

  head(): void {
    this.#capture.takeHead();
    this.#capture.sentStatus = this.#job.res.statusCode;
  }

  sent(last: boolean): void {
    if (!last) return;
    const { res, key } = this.#job;
    // Copy the body now, because the app may reuse its buffer.
    const body = this.#capture.body();
    if (!body || this.#capture.failure) return;
    const ended = new Promise((resolve) => res.once('close', resolve));
    ended
      .then(() => this.#render.outcome)
      .then(() => this.#compare(body))
      .catch(key.core.report);
  }

  /** A session store's table is ignored whole, as each request with a cookie reads it. Others are by the column. */
  #nameToIgnore(written: string): string {
    const table = /^(\w*sessions?)\./.exec(written)?.[1];
    return table && !this.#ownTables.includes(table) ? table : written;
  }

  async #compare(body: Buffer): Promise<void> {
    const [job, { reads }, { obstacles }] = [this.#job, this.#watch, this.#render];
    const rendered = comparableOf(job, this.#capture, body);
    if (reads.isIncomplete || !rendered || rendered.status === 304) return;

    const history = History.of(job.settings);
    const inputs: Sample['inputs'] = new Map();
    const barred = this.#ownTables.map((table) => WRITE + table);
    let text = plainFormOf(rendered, job.settings.maxBodySize);
    for (const [name, value] of digestsOf(reads)) {
      const token = tokenIn(job, name);
      const masked = token === undefined ? text : text.replace(patternOf(token), name);
      if (masked !== text || (token && TOKEN_NAME.test(name))) history.tokens.set(name, true);
      text = masked;
      const isHole = token !== undefined && history.tokens.has(name);
      inputs.set(isHole ? HOLE + name.slice('locals:'.length) : name, value);
      if (isHole || isBarred(job, name)) barred.push(name);
    }

    const refusal = dataRefusal(job);
    const writes = refusal?.reason === 'database-write' ? refusal.causes : [];
    const isNamed = writes.every((cause) => /^table:[^*]+$/.test(cause));
    const isPersonal = obstacles['personal-input']?.some((name) => inputs.has(name) && barred.includes(name));
    await history.add(job, {
      inputs,
      response: isFailure(rendered.status) ? undefined : digest(text),
      barred,
      writes: writes.map((cause) => WRITE + this.#nameToIgnore(tableOf(cause))),
      couldBeHit: isNamed && !isPersonal && Object.keys(obstacles).every((each) => REMOVABLE.has(each)),
    });
  }
}
